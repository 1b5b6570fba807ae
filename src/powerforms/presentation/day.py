"""The charts of a result that has periods, for matplotlib and for the browser."""

import math
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.errors import InputError, printable
from powerforms.presentation.figure import drawing
from powerforms.presentation.scene import called
from powerforms.results.solution import Solution

_UNITS = 6  # that have a line of their own
_TICKS = 8
_DASHES = ("-", "--", "-.", ":")


@attrs.frozen(eq=False)
class Line:
    """One line of a chart."""

    name: str
    values: Array  # at each of the chart's hours


@attrs.frozen(eq=False)
class Chart:
    """A chart of some quantities over the periods."""

    title: str
    hours: Array  # since the start: where each period begins, and where the last ends
    periods: list[str]
    lines: list[Line]
    holds: bool = True  # a value holds through its period, and does not run to the next


def day_charts(solution: Solution) -> list[Chart]:
    """Return the charts of a result, or none if it has no periods."""
    periods = solution.periods
    if periods.empty or not solution.states:
        return []
    names = [str(name) for name in periods.index]
    hours = np.r_[0, periods.hours.to_numpy(float).cumsum()]
    states = [solution.states[name] for name in names]

    def chart(title: str, lines: dict[str, Any]) -> Chart:
        held = {name: np.asarray(values, float).round(5) for name, values in lines.items()}
        return Chart(title, hours, names, [Line(name, np.r_[values, values[-1]]) for name, values in held.items()])

    power = pd.DataFrame([state.gen.p_mw for state in states])
    stored = power.columns.isin(solution.storage.index)
    injected = [state.injections.p_mw.sum() for state in states]
    levers = {"levers": injected} if np.any(injected) else {}
    charts = [chart("Load and dispatch (MW)", {"load": periods.load_mw, **_largest(power.loc[:, ~stored]), **levers})]
    if stored.any():
        charts.append(chart("Storage, charging above zero (MW)", _largest(power.loc[:, stored])))
        units = solution.storage.groupby(level=0, sort=False)
        energy = pd.DataFrame({label: np.r_[rows.start_mwh.iloc[0], rows.energy_mwh] for label, rows in units})
        lines = [Line(name, values.to_numpy(float)) for name, values in _largest(energy).items()]
        charts.append(Chart("Stored energy (MWh)", hours, names, lines, holds=False))
    loading = [state.branch.loading_percent.max() for state in states]
    if not np.isnan(loading).all():
        charts.append(chart("Worst loading (% of the rating)", {"worst branch": np.round(loading, 1)}))
    voltages = pd.DataFrame([state.bus.vm_pu for state in states])
    charts.append(chart("Voltage (pu)", {"highest": voltages.max(axis=1), "lowest": voltages.min(axis=1)}))
    if periods.cost.notna().any():
        charts.append(chart("Objective of each period", {"objective": periods.cost}))
    return charts


def _largest(by_unit: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the columns that are largest on average, and the sum of the others, by their names in the legend."""
    size = by_unit.abs().mean().sort_values(ascending=False, kind="stable")
    own, others = size.index[:_UNITS], size.index[_UNITS:]
    lines = {called("generator", label): by_unit[label] for label in own}
    if len(others):
        lines[f"{len(others)} others"] = by_unit[others].sum(axis=1)
    return lines


def plot_day(solution: Solution, path: PathLike | None = None) -> Any:
    """Plot the load, the dispatch, storage, the worst loading and the voltages over the periods.

    Parameters
    ----------
    solution : Solution
        A plan with periods.
    path : str or path-like, optional
        Where to save the picture, as PNG, SVG, PDF or JPEG. Without it, the figure belongs to pyplot.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import powerforms as pf
    >>> pf.plot_day(pf.OPF("pglib_opf_case5_pjm", periods=[0.5, 1.0]).solve(), "day.png")  # doctest: +SKIP
    """
    if not (charts := day_charts(solution)):
        raise InputError(f"the result for {solution.case} holds no plan with periods")
    with drawing(path, 9, 0.8 + 1.9 * len(charts)) as figure:
        panels = figure.subplots(len(charts), sharex=True, squeeze=False)[:, 0]
        for panel, chart in zip(panels, charts, strict=True):
            for number, line in enumerate(chart.lines):
                style = {"drawstyle": "steps-post" if chart.holds else "default", "linestyle": _DASHES[number % 4]}
                panel.plot(chart.hours, line.values, label=printable(line.name), **style)
            panel.set_title(chart.title, loc="left", fontsize=10)
            panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
            panel.margins(x=0)
        every = math.ceil(len(chart.periods) / _TICKS)
        panel.set_xticks(chart.hours[:-1:every], map(printable, chart.periods[::every]), rotation=20, ha="right")
        panel.set_xlabel("Period")
        figure.suptitle(solution.case)
    return figure
