"""Charts of comparisons, sweeps and runs. Each returns its figure, and saves it if given a path."""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import InputError
from powerforms.files import PathLike
from powerforms.report.figure import drawing
from powerforms.solution import Solution


def plot_gaps(table: pd.DataFrame, path: PathLike | None = None) -> Any:
    """The gap of each formulation in a table from `compare`, with one panel for each problem."""
    cases, problems, formulations = (list(dict.fromkeys(table[name])) for name in ("case", "problem", "formulation"))
    height = 1.6 + len(cases) * (0.25 + 0.3 * len(formulations))
    with drawing(path, 3 + 4 * len(problems), min(height, 200)) as figure:
        panels = figure.subplots(1, max(len(problems), 1), sharex=True, sharey=True, squeeze=False)[0]
        for panel, problem in zip(panels, problems, strict=False):
            bars = []
            for number, formulation in enumerate(formulations):
                rows = table[(table.problem == problem) & (table.formulation == formulation)]
                places = (
                    np.array([cases.index(case) for case in rows.case])
                    + (number + 0.5) / len(formulations) * 0.84
                    - 0.42
                )
                bars.append(panel.barh(places, 100 * rows.gap.fillna(0), 0.78 / len(formulations), color=f"C{number}"))
                panel.bar_label(
                    bars[-1], ["no gap" if pd.isna(gap) else f"{gap:.2%}" for gap in rows.gap], padding=3, fontsize=9
                )
            panel.set(title=problem, xlabel="Gap to the best AC plan (%)", yticks=range(len(cases)), yticklabels=cases)
            panel.set_ylim(len(cases) - 0.5, -0.5)
            panel.margins(x=0.18)
        if problems:
            figure.legend(
                bars,
                formulations,
                loc="outside lower center",
                ncols=min(len(formulations), 2 * len(problems)),
                frameon=False,
            )
    return figure


def plot_history(solution: Solution, path: PathLike | None = None) -> Any:
    """The best plan and the proven bound over the time of a run."""
    if not solution.history:
        raise InputError("the result has no history: only certify and the AC search record one")
    seconds, plan, bound = np.array([*solution.history, [solution.seconds, *solution.history[-1][1:]]], float).T
    with drawing(path, 7.5, 4.2) as figure:
        panel = figure.subplots()
        panel.step(seconds, plan, where="post", label="Best verified plan")
        panel.step(seconds, bound, where="post", label="Proven bound")
        panel.fill_between(seconds, bound, plan, step="post", color="0.92")
        gap = "" if solution.gap is None else f", final gap {solution.gap:.3%}"
        panel.set(
            title=f"{solution.case}: {solution.problem}{gap}", xlabel="Seconds", ylabel="Objective", xlim=(0, None)
        )
        panel.legend(frameon=False)
    return figure


def plot_load_sweep(table: pd.DataFrame, path: PathLike | None = None) -> Any:
    """Lines opened and saving against load, from a table of `sweep_load`."""
    table = table.sort_values("load_factor")
    with drawing(path, 7, 5.5) as figure:
        upper, lower = figure.subplots(2, sharex=True)
        upper.plot(table.load_factor, 100 * table.saving / table.all_closed.abs(), "o-")
        upper.set(ylabel="Saving (% of the all-closed cost)")
        lower.plot(table.load_factor, table.lines_opened.astype(float), "o", color="C1")
        unsolved = table.load_factor[table.objective.isna()]
        if len(unsolved):
            lower.plot(unsolved, 0 * unsolved, "x", color="C3", label="No plan")
            lower.legend(frameon=False)
        lower.set(xlabel="Load factor", ylabel="Lines opened", ylim=(-0.3, None))
        lower.yaxis.get_major_locator().set_params(integer=True)
    return figure
