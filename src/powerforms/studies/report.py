"""Assemble the HTML report on a plan, or on the contingencies of a grid as given."""

import hashlib
import os
from collections.abc import Mapping
from importlib import metadata
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.files import PathLike, read_bytes, write_atomically
from powerforms.basics.notes import without_code
from powerforms.errors import InputError
from powerforms.formats.choices import as_solved
from powerforms.formats.load import load
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.powerflow.rules import Response, Slack
from powerforms.presentation.answer import UNSAFE
from powerforms.presentation.contents import Contents, PeriodFigures, Views
from powerforms.presentation.html import as_html, check_report
from powerforms.presentation.scene import Scene, View
from powerforms.results.columns import as_rows
from powerforms.results.columns import table as result_table
from powerforms.results.options import built_in_problem, restored
from powerforms.results.power_digits import noticed_moves
from powerforms.results.solution import Solution
from powerforms.results.steps_summary import STEP_CODES
from powerforms.results.tables import balanced_point, tables_in_order
from powerforms.studies.before_and_after import AsGiven, as_given, beside_given
from powerforms.studies.contingencies import Findings, OutageStudy
from powerforms.studies.outage_views import loss_in_words, view_after_remedy, views_after
from powerforms.studies.period_overview import period_figures, view_at_setpoints
from powerforms.studies.steps import busiest_period, state_of_steps, switching_steps

_MOST_OUTAGES_DRAWN = 100
_MOST_MOVES_MARKED = 5  # the number of redispatched generators that the picture marks


def report(
    network: Any,
    solution: Solution | PathLike | None,
    path: PathLike,
    *,
    outages: Any = None,
    emergency_factor: float | None = None,
    enforce_q_limits: bool | None = None,
    slack: Slack | None = None,
    state: str | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> None:
    """Write one HTML file that opens offline: the answer, the grid before and after, the outages and the steps.

    Parameters
    ----------
    network : Network or any source
        The grid that the plan was made for, as anything that `powerforms.load` takes.
    solution : Solution, path or None
        The plan, or its file. With None, the report shows the outages of the grid at its own setpoints.
    path : str or path-like
        The file to write, ending in `.html`.
    outages, emergency_factor, enforce_q_limits, slack : optional
        The contingencies and their rules, as for `contingencies`. The defaults are those that the plan was made with.
    state : str, optional
        The period or state to draw. Of periods, the default is the one with the most load. The answer and the other
        tables cover every period.
    workers : int, optional
        The most processes that the contingency analysis uses.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where the analysis runs, in place of local processes.

    Examples
    --------
    >>> import powerforms as pf
    >>> grid = pf.load("pglib_opf_case5_pjm")
    >>> pf.report(grid, pf.OPF(grid).solve(), "plan.html")  # doctest: +SKIP
    """
    check_report(path)
    for label, source in (("case", network), ("plan", solution), ("list of outages", outages)):
        if isinstance(source, str | os.PathLike) and os.path.realpath(source) == os.path.realpath(path):
            raise InputError(f"the report would overwrite the {label}: {path}")
    result = solution if solution is None or isinstance(solution, Solution) else Solution.load(solution)
    given = {"outages": outages, "emergency_factor": emergency_factor, "enforce_q_limits": enforce_q_limits}
    study = study_for(result, given | {"slack": slack, "workers": workers, "executor": executor})
    grid = load(network)
    Reporting(grid, result, study, state, origin_of(network, grid)).write(path)


def study_for(result: Solution | None, options: Mapping[str, Any]) -> OutageStudy:
    """Return the contingency study with the result's own rules, overridden by the options that are not None."""
    own: dict[str, Any] = {}
    if result is not None:
        own = {name: restored(result.options)[name] for name in ("outages", "emergency_factor")}
        if result.slack:
            own |= {"slack": result.slack, "enforce_q_limits": result.enforce_q_limits}
    return OutageStudy(**own | {name: value for name, value in options.items() if value is not None})


def origin_of(source: Any, network: Network, command: str | None = None, **files: Any) -> dict[str, str]:
    """Return the provenance of a report: the command, the version, and checksums of the input files and the grid.

    It reveals no folder that the user has not typed in the command.
    """
    origin = {"Command": command} if command else {}
    origin["Version"] = f"powerforms {metadata.version('powerforms')}"
    for name, path in {"case": source, **files}.items():
        if isinstance(path, str | os.PathLike) and os.path.isfile(path):  # noqa: PTH113
            origin[f"SHA-256 of the {name} file"] = hashlib.sha256(read_bytes(path)).hexdigest()
    return origin | {"Digest of the grid as read": network.fingerprint()}


@attrs.define(eq=False)
class Reporting:
    """The inputs of one report, and the analyses that fill it."""

    network: Network
    result: Solution | None
    study: OutageStudy
    state: str | None
    origin: Mapping[str, str]
    findings: Findings | None = None  # the contingency analysis, if it has been run already
    how: AsGiven | None = None  # how the grid as given was run for that analysis
    remedies: Findings | None = None  # the result of a remedy study, to be shown in place of the plan's own remedies
    _as_given: str = attrs.field(default="", init=False)
    _rules: list[str] = attrs.field(factory=list, init=False)
    _omissions: list[str] = attrs.field(factory=list, init=False)

    def write(self, path: PathLike) -> None:
        """Write the report as one HTML file."""
        with np.errstate(all="ignore"):
            write_atomically(path, as_html(self.contents()))

    def contents(self) -> Contents:
        """Run the analyses that are still missing, and return everything that the report shows."""
        plan = self._plan()
        solved = self.network if plan is None else as_solved(self.network, plan)
        if plan is not None:
            tables_in_order(solved, plan)
        scene = Scene.of(solved, plan)
        intact, findings, steps = self._without_plan(scene) if plan is None else self._with_plan(scene, plan)
        outages = {} if findings is None else self._outages(scene, plan, findings)
        return Contents(
            scene=scene,
            result=self.result,
            plan=plan,
            state=self._state_in_words(),
            as_given=self._as_given,
            intact=intact,
            periods=self._periods(scene, findings),
            steps=steps,
            emergency_factor=self.study.emergency_factor,
            rules=self._rules,
            omissions=self._omissions,
            origin=self.origin,
            **outages,
        )

    def _periods(self, scene: Scene, findings: Findings | None) -> list[PeriodFigures]:
        """Return the figures of each period, or an empty list unless the result has several."""
        if self.result is None or len(self.result.periods) < 2 or not self.result.states:
            return []
        known = {} if findings is None else {str(self.state): findings}
        return period_figures(scene, self.network, self.result, self.study, known)

    def _state_in_words(self) -> str | None:
        """Return the name of the state that is drawn, such as "period 3", or None for the main state."""
        is_period = self.result is not None and len(self.result.periods) > 0
        if self.state is None:
            return None
        return f"period {self.state}" if is_period else f"state {self.state}"

    def _plan(self) -> Solution | None:
        """Choose the state to draw, and return the plan in that state, or None if there is no plan.

        What the report leaves out as a result is added to its omissions.
        """
        result = self.result
        if result is None and self.state:
            raise InputError(f"the state {self.state!r} belongs to a result: give that result too")
        if result is None or result.objective is None:
            if self.state is not None:  # only a plan holds the loads of its periods
                self._omissions.append(
                    f"The period or state {self.state}: without a plan, the grid is shown with the source's own loads."
                )
                self.state = None
            return None
        self.state = busiest_period(result) if self.state is None else self.state
        plan = result.in_state(self.state)
        if self.state is not None and len(plan.periods) == 1:  # it may have been given as a number or a time stamp
            self.state = str(plan.periods.index[0])
        if len(result.steps) and self.state != state_of_steps(result):  # the stored steps are for another period
            notes = without_code(result.notes, *STEP_CODES)
            result = self.result = attrs.evolve(result, steps=result_table("steps"), steps_state=None, notes=notes)
        if len(result.states) > 1:
            shown = self._state_in_words() or "the main state"
            self._omissions.append(
                f"The picture, the table of outages and the steps are only for {shown}, of {len(result.states)}."
            )
        return result.in_state(self.state)

    def _without_plan(self, scene: Scene) -> tuple[Views, Findings | None, None]:
        """Return the view and the contingency analysis of the grid at its own setpoints, which has no steps."""
        response = Response.of(self.network, self.study.enforce_q_limits, self.study.slack)
        try:
            view = view_at_setpoints(scene, self.network, response)
        except InputError:
            if self.result is None:
                raise
            self._omissions.append("The outages, since the grid has no power flow at its own setpoints either.")
            return Views(scene.bare_view()), None, None
        self._as_given = "As given, the grid runs at its own setpoints."
        return Views(view), self.findings or self.study.of(self.network, None), None

    def _with_plan(self, scene: Scene, plan: Solution) -> tuple[Views, Findings | None, pd.DataFrame | None]:
        """Return the views of the intact grid before and after the plan, the contingency analysis and the steps."""
        moves = noticed_moves(attrs.evolve(plan, states={})).move_mw.head(_MOST_MOVES_MARKED)
        planned = scene.view(plan, True, scene.marks_of_plan(plan) + scene.marks_of_moves(moves.items()))
        try:
            balanced_point(scene.network, plan)
        except InputError:
            # A user's own problem may inject power that the result's tables do not show.
            tables_are_complete = built_in_problem(plan) is not None
            if plan.ac_feasible and tables_are_complete and not (self.result and self.result.states):
                raise
            why = (
                "the result's tables alone are no power flow of this grid"
                if plan.ac_feasible
                else "there is no AC plan"
            )
            self._omissions.append(f"Flows after outages, and the order of the actions, since {why}.")
            return Views(None, planned), None, None
        findings, given = self.findings, None
        if findings is None and plan.radial and self.study.outages is None:
            self._omissions.append("Outages, since in a radial grid each of them cuts buses off.")
        elif findings is None:
            findings = self.study.of(self.network, plan)
        response = Response.of(self.network, self.study.enforce_q_limits, self.study.slack)
        how = self.how or as_given(self.network, plan, response, optimised=True)
        if self.how is None and findings is not None and len(findings.table):
            findings = beside_given(self.study, findings, how)
        self._as_given = how.note
        if how.runs_at == "setpoints" and (count := plan.outages_violated_before):
            summed = ", summed over the periods" if len(plan.periods) else ""
            violated = "1 outage is violated" if count == 1 else f"{count:,} outages are violated"
            self._rules.append(f"At the AC-OPF without security, in place of the setpoints, {violated}{summed}.")
        if how.runs_at:
            given = scene.view(how.optimum, False) if how.optimum else view_at_setpoints(scene, how.network, response)
            given = attrs.evolve(given, marks=scene.marks_of_open_points())
        return Views(given, planned), findings, self._steps(plan)

    def _steps(self, plan: Solution) -> pd.DataFrame | None:
        """Return the plan's stored switching steps, or compute them. If that fails, record why and return None."""
        if len(plan.steps):
            return plan.steps
        try:
            steps = switching_steps(self.network, plan)
        except InputError as error:
            self._omissions.append(f"The order of the actions: {error}.")
            return None
        self._rules += steps.attrs["notes"]
        return steps

    def _outages(self, scene: Scene, plan: Solution | None, findings: Findings) -> dict[str, Any]:
        """Return the fields of `Contents` on outages: their table, their remedies, and views of the worst ones."""
        source = self.remedies or findings
        rows = [] if plan is None else as_rows(plan.remedies)
        if self.remedies is not None:
            rows = [row for row in as_rows(self.remedies.table) if row["remedy"]]
            self._rules += self.remedies.table.attrs["notes"]
        remedies = {row["id"]: row for row in rows}
        table = _worst_first(findings.table, remedies if self.remedies is None else {})
        outages = {outage.id: outage for outage in findings.outages}
        drawn = table.id[table.status != "interrupted"].head(_MOST_OUTAGES_DRAWN).tolist()
        views: dict[Id, dict[str, View]] = {label: {} for label in drawn}
        sides = {"given": findings} if plan is None else {"given": findings.as_given, "planned": findings}
        for side, found in sides.items():
            if found is not None:
                marks = scene.marks_of_plan(plan) if plan is not None and side == "planned" else None
                chosen = [outage for outage in found.outages if outage.id in views]
                for label, view in views_after(scene, found.analysis, chosen, marks):
                    views[label][side] = view
        for outage in source.outages:
            if outage.id in views and outage.id in remedies:
                view = view_after_remedy(
                    scene, source.analysis, outage, remedies[outage.id], self.study.emergency_factor
                )
                views[outage.id]["remedied"] = view
        return {
            "remedies": remedies,
            "outages": table,
            "lost": {label: loss_in_words(findings.analysis.network, outage) for label, outage in outages.items()},
            "after_outage": {label: Views(**each) for label, each in views.items()},
        }


def _worst_first(table: pd.DataFrame, remedies: Mapping[Id, Any]) -> pd.DataFrame:
    """Sort the table of outages by severity.

    Outages with a remedy come first, then those that violate a limit, then those that did so in the grid as given.
    Within each group, an outage without a power flow is the worst.
    """
    keys = [table.id.isin(list(remedies)), table.status.isin(UNSAFE), table.limit == "power flow"]
    keys += [table.violation_mva + table.cut_off_mw]
    if "change" in table:
        keys += [table.given_status.isin(UNSAFE), table.given_status == "diverged", table.given_violation_mva]
    keys += [table.loading_percent, -table.vm_min_pu]
    return table.iloc[np.lexsort([-np.nan_to_num(key.to_numpy(float)) for key in reversed(keys)])]
