"""AC contingency analysis of a grid, at its own setpoints or at those of a plan."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import attrs
import numpy as np
import pandas as pd

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.basics.inputs import Outages
from powerforms.basics.notes import Note
from powerforms.engine.routing import working
from powerforms.errors import InputError, some, warn_of_no_effect
from powerforms.formats.changes import at_loads_of
from powerforms.formats.choices import as_solved
from powerforms.formats.load import NetworkSource, is_pandapower_net, load
from powerforms.formats.outage_lists import read_outages
from powerforms.formats.pandapower.keywords import PowerFlowKeywords
from powerforms.limits.base import Limit, name_of
from powerforms.limits.posed import in_state, pose_all
from powerforms.limits.record import recorded_limits
from powerforms.limits.violations import broken_before, weights_of, worst_first
from powerforms.network.caveats import notes_on
from powerforms.network.contingency import WORDS, Contingency, Outage, notes_of
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.network.outage_list import outages_in
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation, at_setpoints
from powerforms.powerflow.rules import ROUNDING, EmergencyLimits, Response, Slack
from powerforms.powerflow.selection import (
    SPLITS,
    Selection,
    coverage_notes,
    nothing_is_rated,
    select,
    slack_units,
    unrated_branches,
)
from powerforms.problems.options import as_limits
from powerforms.results.solution import Solution, shown_state
from powerforms.results.tables import balanced_point
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.progress import progress_bar
from powerforms.runtime.scheduling import Batches, Steps, run_jobs
from powerforms.runtime.shipping import Shared
from powerforms.security.analysis import COLUMNS, Analysis
from powerforms.studies.all_states import findings_by_state, joined_violations, states_to_analyse

_TASK_SIZE = 500_000  # buses times outages in one task, which then takes about half a second
_FEWEST_PARALLEL_TASKS = 10  # fewer tasks are finished before a worker process has started
_LOG = logging.getLogger("powerforms")


def contingencies(
    network: NetworkSource,
    solution: Solution | PathLike | None = None,
    outages: Outages | Contingency | None = None,
    emergency_factor: float = 1,
    enforce_q_limits: bool | None = None,
    *,
    slack: Slack | None = None,
    tolerance: float = 0,
    limits: Limit | Sequence[Limit] | None = None,
    state: str | None = None,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
    **options: Unpack[PowerFlowKeywords],
) -> pd.DataFrame:
    """Run an AC power flow for each contingency, and report what it does to the grid.

    Parameters
    ----------
    network : Network, path, str, pandapower net, pypowsybl network or dict
        The grid, as anything that `powerforms.load` takes.
    solution : Solution or path, optional
        The plan whose setpoints and topology to analyse. By default the grid runs at its own setpoints.
    outages : {"branches", "generators", "all"}, list, dict or path, optional
        The contingencies. The default is every single branch.
    emergency_factor : float, default 1
        The factor on the ratings that apply after a contingency.
    enforce_q_limits : bool, optional
        Whether a generator at its reactive limit gives up its voltage. The default is the plan's rule, or else the
        source's.
    slack : {"single", "shared"}, optional
        Whether one generator or all take up the imbalance. The default is the plan's rule, or else the source's.
    tolerance : float, default 0
        The largest violation to ignore, as a share of a rating or in per unit.
    limits : Limit or list of Limit, optional
        Further limits to check besides the ratings, the voltage limits and the plan's own limits.
    state : str, optional
        The period or state to analyse, if the plan has several.
    progress : bool, default True
        Whether to show a progress bar.
    workers : int, optional
        The most processes to use. The default is one for each core.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the tasks, in place of local processes.
    **options
        The keywords of pandapower's `runpp`, for a pandapower net.

    Returns
    -------
    DataFrame
        A row for each contingency, with the most violated limit and a `status`: "ok", "violated", "splits" or
        "diverged". After Ctrl-C, the rows not reached are "interrupted". The table's `attrs` say what was checked.

    Examples
    --------
    >>> import powerforms as pf
    >>> net = pf.load("pglib_opf_case5_pjm")
    >>> table = pf.contingencies(net, pf.OPF(net).solve(), progress=False)
    >>> len(table), "violated" in set(table.status)
    (6, True)
    """
    study = OutageStudy(
        outages, emergency_factor, enforce_q_limits, slack, tolerance, progress, workers, executor, limits
    )
    return study.of(loaded(network, options, "contingencies"), plan_in(solution, state)).warned().table


def violations(
    network: NetworkSource,
    solution: Solution | PathLike | None = None,
    outages: Outages | Contingency | None = None,
    emergency_factor: float = 1,
    enforce_q_limits: bool | None = None,
    *,
    slack: Slack | None = None,
    tolerance: float = 0,
    limits: Limit | Sequence[Limit] | None = None,
    state: str | None = None,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
    **options: Unpack[PowerFlowKeywords],
) -> pd.DataFrame:
    """List every limit that a contingency violates, the worst first.

    Parameters
    ----------
    network, solution, outages, emergency_factor, enforce_q_limits, slack, tolerance, limits
        As in `contingencies`.
    state : str, optional
        The period or state to analyse. By default all are covered, and a last column `state` names that of each row.
    progress, workers, executor, **options
        As in `contingencies`.

    Returns
    -------
    DataFrame
        A row for each `outage`, `element` and `limit`, such as "rating", "least voltage" or "greatest voltage". It has
        the `value` after the outage, what is `allowed`, the value `before`, and their `unit`. An outage that has no
        power flow gets one row with the limit "power flow".

    Examples
    --------
    >>> import powerforms as pf
    >>> net = pf.load("pglib_opf_case5_pjm")
    >>> "rating" in set(pf.violations(net, pf.OPF(net).solve(), progress=False).limit)
    True
    """
    study = OutageStudy(
        outages, emergency_factor, enforce_q_limits, slack, tolerance, progress, workers, executor, limits
    )
    grid = loaded(network, options, "violations")
    plan = plan_in(solution, state)
    states = states_to_analyse(plan)
    if plan is not None and states:
        found = dict(findings_by_state(study, grid, plan))
    else:
        found = {None: study.of(grid, plan, lists_violations=True)}
    if len(found) < len(states) or any((each.table.status == "interrupted").any() for each in found.values()):
        warnings.warn("The analysis was interrupted, so violations may be missing.", stacklevel=2)
    first = next(iter(found.values())).warned()
    if not states:
        return first.violations
    table = joined_violations({name: each.violations for name, each in found.items()})
    notes = [note for each in found.values() for note in each.table.attrs["notes"]]
    table.attrs = first.table.attrs | {"notes": list(dict.fromkeys(notes))}
    return table


def plan_in(solution: Solution | PathLike | None, state: str | None) -> Solution | None:
    """Return one state of a result, which is loaded first if it is a file. Return None if there is no result."""
    if solution is None:
        if state:
            raise InputError(f"the state {state!r} belongs to a result: give that result too")
        return None
    return (solution if isinstance(solution, Solution) else Solution.load(solution)).in_state(state)


def limits_of(plan: Solution | None, further: Sequence[Limit] = ()) -> tuple[list[Limit], list[str]]:
    """Return the user-defined limits to check in the plan's state, and a note on any that could not be restored.

    They are the plan's own limits and the `further` ones. A further limit replaces the plan's own of the same name.
    """
    state = "" if plan is None else shown_state(plan)
    own, lost = recorded_limits(() if plan is None else plan.limit_statements, state)
    names = {name_of(limit) for limit in further}
    limits = [limit for limit in own if name_of(limit) not in names] + [in_state(limit, state) for limit in further]
    if not (lost := [name for name in lost if name not in names]):
        return limits, []
    text = f"These limits of the plan were not checked, because a stored result cannot hold their code: {some(lost)}."
    return limits, [Note(text, "limits_unchecked")]


def _in_state_of(network: Network, plan: Solution) -> tuple[Network, list[str]]:
    """Return the network with the loads of the plan's state, and notes that say which state that is."""
    if not (state := shown_state(plan)):
        return network, []
    notes = []
    if len(plan.states) > 1:
        notes.append(f"This is the state {state!r}. The result has {len(plan.states)}, of which `state` picks one.")
    loaded = at_loads_of(network, plan, state, follow=True)
    if loaded is network:
        return network, notes
    if network.given.fixed_units:  # their output cannot be separated from the loads, given only the flows
        raise InputError(f"the state {state!r} has other loads than {network.name}: give that state's network")
    return loaded, [*notes, f"The loads are those of the state {state!r}, not the grid's own."]


def _as_flag(value: Any) -> Any:
    """Convert an integer or a NumPy boolean to a bool, and leave any other value as it is."""
    return bool(value) if isinstance(value, int | np.bool_) else value


@attrs.frozen(eq=False)
class Findings:
    """The result of a contingency analysis, with the data that reports and corrective actions need."""

    table: pd.DataFrame
    violations: pd.DataFrame  # empty unless the list was asked for
    response: Response
    doubts: list[str]  # the notes without which the table would mislead
    analysis: Analysis  # can solve any of the `outages` again in more detail
    outages: list[Outage]
    as_given: "Findings | None" = None  # those of the grid as given, if the plan has been compared with it

    def warned(self) -> "Findings":
        """Issue a warning for each of the `doubts`, and return these findings."""
        for note in self.doubts:
            warnings.warn(note, stacklevel=3)
        return self


@attrs.frozen(eq=False)
class OutageStudy:
    """The settings of a contingency analysis: which outages to analyse, under which rules and on which workers."""

    outages: Any = attrs.field(default=None, converter=read_outages)
    emergency_factor: float = attrs.field(default=1.0, validator=validators.positive)
    enforce_q_limits: bool | None = attrs.field(default=None, converter=_as_flag)
    slack: Slack | None = None
    tolerance: float = attrs.field(default=0.0, validator=validators.not_negative)
    progress: bool = True
    workers: int | None = None
    executor: Any = None
    limits: tuple[Limit, ...] = attrs.field(default=(), converter=as_limits)

    def of(self, network: Network, plan: Solution | None, lists_violations: bool = False) -> Findings:
        """Analyse the outages at the plan's operating point, or at the network's setpoints if there is no plan."""
        unsplit = None
        if plan and len(plan.splits):
            unsplit = as_solved(network, attrs.evolve(plan, splits=plan.splits[:0]))
        response = self._response(network, plan)
        if plan is not None:
            network = as_solved(network, plan)
        about_state = list[str]()
        if plan is None:
            operation = at_setpoints(network, response)
        else:
            network, about_state = _in_state_of(network, plan)
            running = ~among(set(plan.units_off), network.generators.id) if plan.slack or plan.units_off else None
            operation = Operation.of(network, balanced_point(network, plan), running)
        limits = EmergencyLimits.of(network, self.emergency_factor)
        selection = self._selection(network, operation.closed, unsplit)
        stated, unchecked = limits_of(plan, self.limits)
        own = pose_all(stated, network if unsplit is None else unsplit)
        _LOG.info("Analysing %d outages of %s", len(selection.outages), network.name)
        tolerance = max(self.tolerance, ROUNDING)
        settings = operation, response, limits, tolerance, lists_violations, own
        analysis = Analysis(network, *settings)
        weights = weights_of(analysis.layout)
        parts = self._analysed(network, Shared(Analysis, attrs.evolve(network, source=None), *settings), selection)
        table = _table(selection.outages, [rows for rows, _ in parts])
        broken = worst_first((part for _, listed in parts for part in listed), weights)
        checked = int((table.status != "interrupted").sum())
        notes = coverage_notes(network, (checked, selection.passed_over), response, limits, operation.running)
        early = broken_before(analysis.layout, OutageFlows(network, operation, response, limits), tolerance)
        already = [f"Beyond their limits even without an outage: {some(early, 5)}."] if early else []
        caveats = notes_on(network.given.caveats, ["outages"])
        table.attrs = broken.attrs = {
            "outages_checked": checked,
            "outages_passed_over": selection.passed_over,
            "unrated_branches": unrated_branches(network, limits),
            "slack": response.slack,
            "slack_units": slack_units(network, operation.running) if response.slack == "single" else [],
            "enforce_q_limits": bool(response.enforce_q_limits),
            "notes": [*about_state, *unchecked, *already, *notes, *notes_of(self.outages), *caveats],
        }
        if weights:
            table.attrs["limits_checked"] = broken.attrs["limits_checked"] = weights
        if not selection.outages:
            doubts = [" ".join(notes)]
        elif nothing_is_rated(network, limits):
            doubts = notes[-1:]
        else:
            doubts = []
        return Findings(table, broken, response, [*doubts, *unchecked], analysis, selection.outages)

    def _response(self, network: Network, plan: Solution | None) -> Response:
        """Return the rules for the slack and the reactive limits: the study's, else the plan's, else the source's."""
        if plan is None or plan.slack is None:
            return Response.of(network, self.enforce_q_limits, self.slack)
        limited = plan.enforce_q_limits if self.enforce_q_limits is None else self.enforce_q_limits
        return Response(limited, self.slack or plan.slack)  # type: ignore[arg-type]

    def _selection(self, network: Network, closed: Array, unsplit: Network | None = None) -> Selection:
        """Return the outages to analyse, and the reason for each one that is skipped.

        An outage that islands the grid as given is skipped, unless it was asked for by name. So is the outage of a
        branch that is out of service both as given and in the plan. `unsplit` is the network without the plan's splits.
        """
        asked = self.outages
        chosen = select(network, asked)
        outages, passed_over = chosen.outages, dict(chosen.passed_over)
        if unsplit is not None:  # an outage that islands the grid only because of a busbar split is still analysed
            excused = select(unsplit, asked).passed_over
            passed_over = {label: why for label, why in passed_over.items() if why != SPLITS or label in excused}
            outages = [outage for outage in outages_in(network, asked)[0] if outage.id not in passed_over]
        if not isinstance(asked, str | None) and SPLITS in passed_over.values():
            named = [entry for entry in asked if not (isinstance(entry, str) and entry in WORDS)]
            for outage in outages_in(network, named)[0]:
                if passed_over.get(outage.id) == SPLITS:
                    del passed_over[outage.id]
            outages = [outage for outage in outages_in(network, asked)[0] if outage.id not in passed_over]
        live = (closed | network.closed_as_given | network.idle.any(axis=0)).tolist()
        for outage in outages:
            if not (outage.generators or outage.fixed_units or outage.buses or any(live[at] for at in outage.branches)):
                passed_over[outage.id] = "already out of service"
        return Selection([outage for outage in outages if outage.id not in passed_over], passed_over)

    def _analysed(self, network: Network, source: Shared, selection: Selection) -> list[Any]:
        """Analyse the outages in chunks, in parallel if that pays, and return the results of the finished chunks."""
        outages = selection.outages
        size = max(16, _TASK_SIZE // len(network.buses))
        found: list[Any] = []
        chunks = [(outages[first : first + size], first) for first in range(0, len(outages), size)]

        def steps() -> Steps:
            found.extend((yield [(_analyse, source, *chunk, Clock()) for chunk in chunks]))

        job = Batches(steps())
        with (
            working(self.executor, self.workers) as pool,
            progress_bar(total=len(chunks), wanted=self.progress, unit="batch") as bar,
        ):

            def show() -> bool:
                bar.update(job.finished - bar.n)
                return False

            alone = self.executor is None and self.workers is None and len(chunks) < _FEWEST_PARALLEL_TASKS
            notes = run_jobs(Pool(workers=1) if alone else pool, [job], Clock(), show)
            job.conclude()
            if notes:  # a worker has died
                warnings.warn(notes[0], stacklevel=4)
                found = [part or _analyse(source, *chunk, Clock()) for chunk, part in zip(chunks, found, strict=True)]
        return [part for part in found if part is not None]


def _analyse(source: Shared, outages: list[Outage], first: int, clock: Clock) -> Any:
    """Analyse one chunk of outages on a worker. `first` is the chunk's position among all outages."""
    return source.get().rows(outages, first, clock)


def _table(outages: list[Outage], parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Join the rows of the chunks into one table, and mark each outage without a row as "interrupted"."""
    table = (pd.concat(parts) if parts else pd.DataFrame()).reindex(index=np.arange(len(outages)), columns=COLUMNS)
    table["id"] = [outage.id for outage in outages]
    table["status"] = np.where(table.status.isna(), "interrupted", table.status.astype(object))
    return table.reset_index(drop=True)


def loaded(source: Any, options: Mapping[str, Any], function: str) -> Network:
    """Load a network under pandapower's power flow keywords. `function` names the caller in messages."""
    if not options:
        return load(source)
    from powerforms.formats.pandapower.options import split_keywords, without_effect
    from powerforms.formats.pandapower.reader import read_pandapower

    keywords = split_keywords(options, [*attrs.fields_dict(OutageStudy), "state"], function)[1]
    if idle := without_effect({key: options[key] for key in options if key not in attrs.fields_dict(OutageStudy)}):
        note = f"These keywords have no effect in {function}, since they only tune pandapower's solver: {some(idle)}."
        warn_of_no_effect([note], stacklevel=3)
    if not keywords:
        return load(source)
    is_named = isinstance(source, str) and source.isidentifier() and not source.startswith("pglib_")
    if not (
        is_pandapower_net(source) or is_named or (isinstance(source, str | Path) and Path(source).suffix == ".json")
    ):
        raise InputError(f"{some(keywords)}: pandapower's power flow options apply only to a pandapower net")
    return read_pandapower(source, "current", keywords)
