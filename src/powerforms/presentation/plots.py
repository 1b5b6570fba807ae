"""Charts of comparisons, sweeps, runs and contingency analyses."""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.files import PathLike
from powerforms.errors import InputError
from powerforms.presentation.figure import drawing
from powerforms.presentation.labels import Label, add_labels
from powerforms.presentation.outage_text import CHANGES, status_counts
from powerforms.presentation.scene import violated_element
from powerforms.results.solution import Solution


def plot_gaps(table: pd.DataFrame, path: PathLike | None = None) -> Any:
    """Plot the gap of each formulation, with one panel for each problem.

    Parameters
    ----------
    table : pandas.DataFrame
        A table from `powerforms.compare`.
    path : str or path-like, optional
        Where to save the picture, as PNG, SVG, PDF or JPEG. Without it, the figure belongs to pyplot.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import powerforms as pf
    >>> table = pf.compare("pglib_opf_case5_pjm", [pf.OPF], [pf.SOC(), pf.SDP()])  # doctest: +SKIP
    >>> pf.plot_gaps(table, "gaps.png")  # doctest: +SKIP
    """
    cases, problems, formulations = (list(dict.fromkeys(table[name])) for name in ("case", "problem", "formulation"))
    height = 1.6 + len(cases) * (0.25 + 0.3 * len(formulations))
    with drawing(path, 3 + 4 * len(problems), min(height, 200)) as figure:
        panels = figure.subplots(1, max(len(problems), 1), sharex=True, sharey=True, squeeze=False)[0]
        for panel, problem in zip(panels, problems, strict=False):
            bars = []
            for number, formulation in enumerate(formulations):
                rows = table[(table.problem == problem) & (table.formulation == formulation)]
                offset = 0.84 * ((number + 0.5) / len(formulations) - 0.5)  # within the group of bars of a case
                places = np.array([cases.index(case) for case in rows.case]) + offset
                bars.append(panel.barh(places, 100 * rows.gap.fillna(0), 0.78 / len(formulations), color=f"C{number}"))
                texts = ["no gap" if pd.isna(gap) else f"{gap:.2%}" for gap in rows.gap]
                panel.bar_label(bars[-1], texts, padding=3, fontsize=9)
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
    """Plot the best plan and the proven bound over the time of a run.

    Parameters
    ----------
    solution : Solution
        A result of `powerforms.certify` or of the AC search, which record a history.
    path : str or path-like, optional
        Where to save the picture, as PNG, SVG, PDF or JPEG. Without it, the figure belongs to pyplot.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import powerforms as pf
    >>> pf.plot_history(pf.certify(pf.OTS, "pglib_opf_case5_pjm"), "history.png")  # doctest: +SKIP
    """
    if not solution.history:
        raise InputError("the result has no history: only certify and the AC search record one")
    at_the_end = [solution.seconds, *solution.history[-1][1:]]
    seconds, plan, bound = np.array([*solution.history, at_the_end], float).T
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
    """Plot the saving and the number of opened lines against the load.

    Parameters
    ----------
    table : pandas.DataFrame
        A table from `powerforms.sweep_load`.
    path : str or path-like, optional
        Where to save the picture, as PNG, SVG, PDF or JPEG. Without it, the figure belongs to pyplot.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import powerforms as pf
    >>> pf.plot_load_sweep(pf.sweep_load("pglib_opf_case5_pjm", [0.9, 1.0]), "sweep.png")  # doctest: +SKIP
    """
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


def plot_actions(table: pd.DataFrame, path: PathLike | None = None) -> Any:
    """Plot the saving against the number of actions, beside the best single actions.

    Parameters
    ----------
    table : pandas.DataFrame
        A table from `powerforms.sweep_actions`.
    path : str or path-like, optional
        Where to save the picture, as PNG, SVG, PDF or JPEG. Without it, the figure belongs to pyplot.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import powerforms as pf
    >>> pf.plot_actions(pf.sweep_actions("pglib_opf_case5_pjm", 2), "actions.png")  # doctest: +SKIP
    """
    best = table[table["rank"] == 1]
    singles = table[(table.actions == 1) & table.objective.notna()]
    given = best.objective.iloc[0]
    if np.isfinite(given) and given != 0:
        label, reference, scale = "Saving (% of the cost as given)", given, -100 / abs(given)
    else:
        label, reference, scale = "Objective", 0, 1
    with drawing(path, 11, 4.2) as figure:
        left, right = figure.subplots(1, 2)
        left.plot(best.actions, scale * (best.objective - reference), "o-", label="Best verified plan")
        left.plot(best.actions, scale * (best.lower_bound - reference), "_--", label="Proven limit")
        left.set(xlabel="Actions, at most", ylabel=label, xticks=best.actions)
        left.legend(frameon=False)
        names = [_actions_in_words(row) for row in singles.fillna("").itertuples()]
        right.barh(range(len(names)), scale * (singles.objective - reference), tick_label=names)
        right.set(title="The best single actions", xlabel=label, ylim=(max(len(names), 5) - 0.5, -0.5))
    return figure


def _actions_in_words(row: Any) -> str:
    taken = ("open", row.open_branches), ("close", row.closed_branches), ("split", getattr(row, "split_buses", ""))
    actions = [f"{verb} {ids}" for verb, ids in taken if ids]
    return " ".join(actions) or "none"


def plot_contingencies(table: pd.DataFrame, path: PathLike | None = None) -> Any:
    """Plot the worst loading against the lowest voltage after each contingency.

    If the table compares a plan with the grid as given, a second panel shows each contingency's violation in both.

    Parameters
    ----------
    table : pandas.DataFrame
        A table from `powerforms.contingencies`.
    path : str or path-like, optional
        Where to save the picture, as PNG, SVG, PDF or JPEG. Without it, the figure belongs to pyplot.

    Returns
    -------
    matplotlib.figure.Figure
        The figure.

    Examples
    --------
    >>> import powerforms as pf
    >>> pf.plot_contingencies(pf.contingencies("pglib_opf_case5_pjm"), "outages.png")  # doctest: +SKIP
    """
    compared = "change" in table
    with drawing(path, 12 if compared else 7.5, 4.8) as figure:
        panels = figure.subplots(1, 2 if compared else 1, squeeze=False)[0]
        if compared:
            given = table.given_loading_percent.fillna(0), table.given_vm_min_pu
            panels[0].scatter(*given, 18, "none", edgecolors="0.6", linewidths=0.7, label="as given")
            _draw_changes(panels[1], table)
        _draw_outages(panels[0], table)
        _label_worst(figure, panels[0], table)
    return figure


def _label_worst(figure: Any, panel: Any, table: pd.DataFrame) -> None:
    """Label the worst contingencies, each with the element whose limit it breaks most."""
    solved = table[table.vm_min_pu.notna()]
    solved = solved.assign(at=solved.loading_percent.fillna(0).to_numpy(float) + 1j * solved.vm_min_pu.to_numpy(float))
    worst = solved[solved.status == "violated"]
    named = pd.concat([worst.nlargest(5, "loading_percent"), worst.nsmallest(3, "vm_min_pu")]).drop_duplicates("id")
    labels = [
        Label(f"loss of {row.id}: {violated_element(row.limit, row.element)}", row.at) for row in named.itertuples()
    ]
    add_labels(figure, panel, labels, solved["at"].to_numpy())


def _draw_outages(panel: Any, table: pd.DataFrame) -> None:
    for status, colour in (("ok", "C0"), ("violated", "C3"), ("splits", "C1")):
        rows = table[(table.status == status) & table.vm_min_pu.notna()]
        if len(rows) or status != "splits":
            place = rows.loading_percent.fillna(0), rows.vm_min_pu
            panel.scatter(*place, 18, colour, alpha=0.7, linewidths=0, label=status)
    panel.axvline(100, color="0.6", linewidth=0.8)
    panel.set(
        title=f"{len(table)} outages: {status_counts(table.status)}",
        xlabel="Worst loading (% of the limit)",
        ylabel="Lowest voltage (pu)",
    )
    panel.legend(frameon=False)


def _draw_changes(panel: Any, table: pd.DataFrame) -> None:
    """Plot the violations with the plan against those as given. No power flow is drawn at the far edge."""
    sizes = table[["given_violation_mva", "violation_mva"]].astype(float)
    edge = 3 * max(sizes.fillna(0).to_numpy().max(initial=0), 1)
    sizes.loc[table.given_status.isna(), "given_violation_mva"] = 0
    for change, colour in zip(CHANGES, ("C2", "C0", "0.5", "C1", "C3"), strict=True):
        before, after = sizes[table.change == change].fillna(edge).to_numpy().T
        panel.scatter(before, after, 22, colour, alpha=0.8, linewidths=0, clip_on=False, label=f"{len(after)} {change}")
    panel.plot([0, edge], [0, edge], color="0.8", linewidth=0.8, zorder=0)
    panel.set_xscale("symlog", linthresh=0.1)
    panel.set_yscale("symlog", linthresh=0.1)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_formatter("{x:g}")
    panel.set(
        title=f"As given: {status_counts(table.given_status)}",
        xlabel="Violation as given (MVA)",
        ylabel="Violation with the plan (MVA)",
        xlim=(0, edge),
        ylim=(0, edge),
    )
    panel.legend(frameon=False, loc="upper left")
