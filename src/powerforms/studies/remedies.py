"""What the operator can do after each outage that breaks a limit, with the grid run as it is or by a plan."""

from collections.abc import Sequence
from typing import Any, Unpack

import attrs
import numpy as np
import pandas as pd
from attrs.validators import optional

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.basics.inputs import IdsOrAll, IdsOrSwitches, Outages
from powerforms.basics.notes import Note
from powerforms.errors import InputError, some
from powerforms.formats.load import NetworkSource
from powerforms.formats.pandapower.keywords import PowerFlowKeywords
from powerforms.levers.base import Lever, name_of, place_all
from powerforms.levers.injections import PlacedInjections, corrective_injections, injected_by
from powerforms.levers.splitting import not_split_note, split_refusal
from powerforms.levers.switching import BranchSwitching, BusSplitting
from powerforms.levers.taps import PlacedTaps, TapsAndShunts
from powerforms.limits.base import Limit
from powerforms.limits.violations import violation_mva, violation_rows, weights_of
from powerforms.model.declarations import Security
from powerforms.network.adjustable import TapChoice
from powerforms.network.choices import Choices, taken_in
from powerforms.network.contingency import Contingency
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.network.left_out import left_out_notes
from powerforms.network.regulation import taps_left_out
from powerforms.network.stations import Station, Stations, split_notes
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation
from powerforms.powerflow.rules import Slack
from powerforms.powerflow.selection import Selection
from powerforms.problems.options import as_levers
from powerforms.results.columns import as_rows
from powerforms.results.security_summary import remedy_in_words
from powerforms.results.solution import Solution, shown_state
from powerforms.results.tables import injected_by_levers
from powerforms.runtime.clock import Clock, interruptible, limited
from powerforms.runtime.progress import progress_bar
from powerforms.security.analysis import AT_FAULT
from powerforms.security.corrective.options import SHORT_TERM_FACTOR, CorrectiveOptions, Remedy
from powerforms.security.corrective.search import RemedySearch
from powerforms.security.corrective.state import PostContingency, Remedied
from powerforms.security.criterion import Criterion
from powerforms.security.scope import Scope
from powerforms.studies.contingencies import Findings, OutageStudy, loaded, plan_in

STEPS = ["open_branches", "closed_branches", "splits", "taps", "redispatch", "levers"]
COLUMNS = ["id", "status", "loading_percent", "violation_mva", "remedy", *STEPS[:-1], "redispatch_mw", "remaining_mva"]
COLUMNS += [*AT_FAULT, "levers"]
_USUAL = {"corrective_actions": 1, "corrective_ramp": 0.1}  # where neither the call nor the plan says what may be done


def remedies(
    network: NetworkSource,
    solution: Solution | PathLike | None = None,
    outages: Outages | Contingency | None = None,
    emergency_factor: float = 1,
    enforce_q_limits: bool | None = None,
    *,
    corrective_actions: int | None = None,
    corrective_ramp: float | None = None,
    short_term_factor: float | None = None,
    switchable: IdsOrSwitches | None = None,
    closable: IdsOrAll | None = None,
    splittable: IdsOrAll | None = None,
    taps: IdsOrAll | None = None,
    slack: Slack | None = None,
    tolerance: float = 0,
    levers: Lever | Sequence[Lever] | None = None,
    limits: Limit | Sequence[Limit] | None = None,
    state: str | None = None,
    time_limit: float | None = None,
    work_limit: float | None = None,
    progress: bool = True,
    workers: int | None = None,
    executor: Any = None,
    **options: Unpack[PowerFlowKeywords],
) -> pd.DataFrame:
    """Find the corrective action with the least redispatch for each contingency that violates a limit.

    Without `corrective_actions` and `corrective_ramp`, an action may do what the plan counted on, or else take one
    switching action and a ramp of 0.1.

    Parameters
    ----------
    network, solution, outages, emergency_factor, enforce_q_limits
        As in `contingencies`.
    corrective_actions : int, optional
        The most switching actions after a contingency.
    corrective_ramp : float, optional
        The share of its range by which each generator may be redispatched.
    short_term_factor : float, optional
        The factor on the ratings beyond which there is no time to act. The default is the plan's, or else 1.25.
    switchable : "switches" or list of ids, optional
        The branches that may open. By default all may.
    closable : "all" or list of ids, optional
        The branches out of service that may close. Those that the plan opens always may.
    splittable : "all" or list of ids, optional
        The buses that may be split.
    taps : "all" or list of ids, optional
        The transformers whose tap or phase shift may move.
    levers : Lever or list of Lever, optional
        Further controls that a corrective action may use.
    time_limit : float, optional
        Seconds of wall clock. By default there is no limit.
    work_limit : float, optional
        A limit in units of counted work, each about a second. With one worker, the run then repeats exactly.
    slack, tolerance, limits, state, progress, workers, executor, **options
        As in `contingencies`.

    Returns
    -------
    DataFrame
        A row for each such contingency, with its corrective action and the violation that remains. The `status` is
        "cleared", "remains", "too late", "splits", "diverged", or "interrupted" if a limit ran out.

    Examples
    --------
    >>> import powerforms as pf
    >>> net = pf.load("pglib_opf_case5_pjm")
    >>> table = pf.remedies(net, pf.OPF(net).solve(), corrective_ramp=0.5, short_term_factor=2, progress=False)
    >>> "cleared" in set(table.status)
    True
    """
    study = OutageStudy(
        outages, emergency_factor, enforce_q_limits, slack, tolerance, progress, workers, executor, limits
    )
    asked = RemedyStudy(
        study, corrective_actions, corrective_ramp, short_term_factor, switchable, closable, splittable, taps, levers
    )
    with limited(time_limit, work_limit) as clock, interruptible():
        return asked.of(loaded(network, options, "remedies"), plan_in(solution, state), clock).warned().table


@attrs.frozen(eq=False)
class RemedyStudy:
    """The arguments of `remedies` that say what a remedy may do."""

    outages: OutageStudy
    corrective_actions: int | None = attrs.field(default=None, validator=validators.count)
    corrective_ramp: float | None = attrs.field(default=None, validator=optional(validators.share))
    short_term_factor: float | None = attrs.field(default=None, validator=optional(validators.one_or_more))
    switchable: Any = attrs.field(default=None, converter=validators.ids_or_switches)
    closable: Any = attrs.field(default=None, converter=validators.ids_or_all)
    splittable: Any = attrs.field(default=None, converter=validators.buses_or_all)
    taps: Any = attrs.field(default=None, converter=validators.ids_or_all)
    levers: Any = attrs.field(default=None, converter=as_levers)

    def of(self, network: Network, plan: Solution | None, clock: Clock) -> Findings:
        """Those of the analysis of outages, with the table of remedies."""
        if plan is not None and self._asks_nothing and any(map(plan.options.get, _USUAL)):
            return self._like(plan).of(network, plan, clock)
        security, choices = self._security(plan), Choices(self.closable, self.switchable)
        if security.corrective_actions and plan is not None and plan.radial:
            raise InputError("corrective_actions do not apply to a radial grid: give only corrective_ramp")
        if plan is None:
            network = taken_in(network, [choices])
        else:
            plan = _with_spares(plan, choices.closable_in(network))
        found = self.outages.of(network, plan)
        if taken_in(found.analysis.network, [choices]) is not found.analysis.network:
            raise InputError(
                "switchable names switches between buses that the plan did not have: make it with them too"
            )
        network, unsafe = found.analysis.network, found.table[found.table.status != "ok"]
        stations = Stations(network).named(self.splittable or ())
        if plan is not None and network.given.switchgear is not None:  # the source's switches know of no split yet
            parted = network.listing.position[among({*plan.splits.bus, *plan.splits.new_bus}, network.listing.id)]
            stations = [station for station in stations if station.at not in parted]
        stations, notes_on_stations = self._without_levers(stations, network, plan)
        switching = BranchSwitching(choices, plan.open_branches if plan else ())
        placed = place_all([*self.levers, switching, BusSplitting(stations)], network)
        taps = TapsAndShunts(TapChoice(self.taps)).place_on(network)
        levers = CorrectiveOptions(network, security, [*placed, taps] if taps else placed)
        own = corrective_injections(placed)
        operation = attrs.evolve(
            found.analysis.operation,
            setting=taps.adjustable.setting(np.zeros(taps.moves)) if taps else None,
            injected=injected_by(own, [_variables_in(plan, lever) for lever in own]),
        )
        finder = _Finder.of(found, levers, operation)
        shown = progress_bar(unsafe.to_dict("records"), wanted=self.outages.progress, unit="outage")
        table = pd.DataFrame([finder.row(row, clock) for row in shown], columns=COLUMNS)
        notes = [*_notes(security, levers, taps, table), *self._left_out(network), *self._lever_notes(own, plan)]
        notes += notes_on_stations + found.table.attrs["notes"]
        table.attrs = found.table.attrs | {name: getattr(security, name) or 0 for name in _USUAL}
        table.attrs |= {"short_term_factor": levers.short_term_factor, "notes": notes}
        return attrs.evolve(found, table=table)

    def _without_levers(
        self, stations: list[Station], network: Network, plan: Solution | None
    ) -> tuple[list[Station], list[str]]:
        """Leave out the stations at which a lever injects, also one of the plan's. Refuse those that are named."""
        buses = {bus for lever in place_all(self.levers, network) for bus in lever.fixed_buses.tolist()}
        if plan is not None:
            buses |= set(np.flatnonzero(injected_by_levers(network, plan)).tolist())
        both = sorted(buses & {station.at for station in stations})
        if both and self.splittable != "all":
            raise split_refusal(network, both)
        notes: list[str] = [not_split_note(network, both)] if both else []
        return [station for station in stations if station.at not in buses], notes

    def _left_out(self, network: Network) -> list[str]:
        """Return the notes on the stations and taps that "all" does not include."""
        notes = split_notes(network) if self.splittable == "all" else []
        if self.taps == "all":
            notes += left_out_notes("The taps of these branches stay as they are", "taps", taps_left_out(network))
        return notes

    def _lever_notes(self, corrective: list[PlacedInjections], plan: Solution | None) -> list[str]:
        """Say which levers may move, which cannot, and which the plan counts on although they were not given."""
        moving, notes = [lever.name for lever in corrective], list[str]()
        if moving:
            notes.append(f"A remedy may also move these levers: {some(moving)}.")
        if fixed := [name for name in map(name_of, self.levers) if name not in moving]:
            notes.append(Note(f"These levers have no corrective range, and so no effect: {some(fixed)}.", "no_effect"))
        counted_on = plan.levers.lever[plan.levers.outage.notna()].unique() if plan else ()
        if missing := [name for name in counted_on if name not in moving]:
            notes.append(f"The plan counts on these levers, which were not given and do not move: {some(missing)}.")
        return notes

    @property
    def _asks_nothing(self) -> bool:
        return self.taps is None and self.corrective_actions is None and self.corrective_ramp is None

    def _like(self, plan: Solution) -> "RemedyStudy":
        """With the plan's actions and ramp, and with the taps, buses and spare branches that its own remedies use."""
        own = plan.remedies
        used = {
            "taps": {tap["id"] for taps in own.taps for tap in taps},
            "splittable": {split["bus"] for splits in own.splits for split in splits},
            "closable": {label for labels in own.closed_branches for label in labels} - {*plan.open_branches},
        }
        asked: dict[str, Any] = {name: plan.options.get(name) for name in _USUAL}
        asked |= {name: sorted(ids, key=str) for name, ids in used.items() if ids and getattr(self, name) is None}
        return attrs.evolve(self, **asked)

    def _security(self, plan: Solution | None) -> Security:
        asked = _USUAL if self._asks_nothing and not self.levers else {name: getattr(self, name) for name in _USUAL}
        factor = self.short_term_factor or (plan and plan.short_term_factor) or SHORT_TERM_FACTOR
        return Security("strict", **asked, short_term_factor=factor)


@attrs.frozen(eq=False)
class _Finder:
    criterion: Criterion
    levers: CorrectiveOptions
    flows: OutageFlows
    tolerance: float
    numbers: dict[Any, int]  # of the outages, by id

    @classmethod
    def of(cls, found: Findings, levers: CorrectiveOptions, operation: Operation) -> "_Finder":
        analysis, outages = found.analysis, found.outages
        network = analysis.network
        scope = Scope(
            network, Selection(outages, {}), analysis.response, analysis.limits, ~operation.running, [], levers
        )
        scope = attrs.evolve(scope, own_limits=analysis.own_limits)
        criterion = Criterion(scope, "strict", None)
        numbers = {outage.id: number for number, outage in enumerate(outages)}
        return cls(criterion, levers, criterion.flows(operation), analysis.tolerance, numbers)

    def row(self, before: dict[str, Any], clock: Clock) -> dict[str, Any]:
        """From the outage's row in the table of `contingencies`."""
        nothing = self._steps(self.levers.nothing)
        row, number = before | nothing | {"remaining_mva": before["violation_mva"]}, self.numbers[before["id"]]
        if before["status"] != "violated":
            return row
        if before["loading_percent"] > 100 * (self.levers.short_term_factor + self.tolerance):
            return row | {"status": "too late"}
        if clock.expired:
            return row | {"status": "interrupted"}
        if (state := self.flows.partly(self.criterion.outages[number], 1.0)) is None:
            return row | {"status": "remains"}
        aftermath = PostContingency(self.criterion, self.flows, number, state, set(), is_paid=True)
        found = RemedySearch(aftermath, "least", clock).best()
        row |= self._steps(found.remedy) | self._remaining(found)
        return row | {"status": "interrupted"} if clock.expired and row["remaining_mva"] else row

    def _steps(self, remedy: Remedy) -> dict[str, Any]:
        steps = self.levers.as_row(self.flows.network, self.flows.operation, remedy)
        redispatch_mw = float(sum(abs(move["move_mw"]) for move in steps["redispatch"]))
        return steps | {"remedy": remedy_in_words(steps), "redispatch_mw": redispatch_mw}

    def _remaining(self, found: Remedied) -> dict[str, Any]:
        broken = violation_rows(found.layout, found.flows, found.flows.as_batch(found.state), self.tolerance)
        if broken.empty:
            return {"status": "cleared", "remaining_mva": 0.0} | dict.fromkeys(AT_FAULT)
        size = violation_mva(broken, weights_of(found.layout))
        return {"status": "remains", "remaining_mva": size.sum()} | broken.iloc[size.argmax()][AT_FAULT].to_dict()


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Without lists in its cells, and with every move named in `remedy`."""
    words = [remedy_in_words(row, len(row["redispatch"])) for row in table.to_dict("records")]
    return table.drop(columns=STEPS).assign(remedy=words)


def _variables_in(plan: Solution | None, lever: PlacedInjections) -> Array:
    """Return the values of a lever's variables in the plan's intact grid. Without a plan, all is as given."""
    rows = [] if plan is None else as_rows(plan.in_state(shown_state(plan) if plan.states else None).levers)
    moved = {row["id"]: row["value"] for row in rows if row["lever"] == lever.name and row["outage"] is None}
    return lever.change(np.array([moved.get(*pair) for pair in zip(lever.settings.ids, lever.given, strict=True)]))


def _with_spares(plan: Solution, spares: list) -> Solution:
    """As if it had been free to close them, and had not."""
    new = [label for label in spares if label not in plan.branch.index]
    if not new:
        return plan
    rows = pd.DataFrame(0.0, pd.Index(new, name="id"), plan.branch.columns).assign(closed=False)
    return attrs.evolve(plan, branch=pd.concat([plan.branch, rows]))


def _notes(security: Security, levers: CorrectiveOptions, taps: PlacedTaps | None, table: pd.DataFrame) -> list[str]:
    actions, late = levers.actions, int((table.status == "too late").sum())
    note = f"A remedy may take {actions or 'no'} switching action{'s' * (actions > 1)}, and move " + (
        f"each unit by {100 * ramp:g}% of its range." if (ramp := security.corrective_ramp) else "no unit."
    )
    beyond = (
        f"{late} outage{'s load' if late > 1 else ' loads'} a branch beyond {100 * levers.short_term_factor:g}% of its "
        "rating, which leaves no time for a remedy."
    )
    note += f" It may move {len(taps.adjustable.rows)} of the taps." if taps else ""
    return [note] + ([Note(beyond, "beyond_short_term")] if late else [])
