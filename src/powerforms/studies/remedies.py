"""Find corrective actions for the contingencies that violate a limit, at the grid's setpoints or at a plan's."""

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
# What a corrective action may do if neither the call nor the plan says so.
_DEFAULTS = {"corrective_actions": 1, "corrective_ramp": 0.1}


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
    """The settings of a search for corrective actions: the contingencies, and the controls that may be used."""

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
        """Analyse the contingencies, and return the findings with the table of remedies in place of their own."""
        if plan is not None and self._has_no_options and any(map(plan.options.get, _DEFAULTS)):
            return self._with_options_of(plan).of(network, plan, clock)
        security = self._security(plan)
        choices = Choices(self.closable, self.switchable)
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
        network = found.analysis.network
        unsafe = found.table[found.table.status != "ok"]
        stations = Stations(network).named(self.splittable or ())
        if plan is not None and network.given.switchgear is not None:
            # The source's switch positions do not reflect the plan's splits, so those stations are not split again.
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
        table.attrs = found.table.attrs | {name: getattr(security, name) or 0 for name in _DEFAULTS}
        table.attrs |= {"short_term_factor": levers.short_term_factor, "notes": notes}
        return attrs.evolve(found, table=table)

    def _without_levers(
        self, stations: list[Station], network: Network, plan: Solution | None
    ) -> tuple[list[Station], list[str]]:
        """Return the stations at which no lever of the study or the plan injects, and a note on the others.

        Raise an `InputError` if one of the others was asked for by name.
        """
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
        """Return notes on the levers that may move, that cannot, and that the plan needs but the call omits."""
        moving = [lever.name for lever in corrective]
        notes: list[str] = []
        if moving:
            notes.append(f"A remedy may also move these levers: {some(moving)}.")
        if fixed := [name for name in map(name_of, self.levers) if name not in moving]:
            notes.append(Note(f"These levers have no corrective range, and so no effect: {some(fixed)}.", "no_effect"))
        counted_on = plan.levers.lever[plan.levers.outage.notna()].unique() if plan else ()
        if missing := [name for name in counted_on if name not in moving]:
            notes.append(f"The plan counts on these levers, which were not given and do not move: {some(missing)}.")
        return notes

    @property
    def _has_no_options(self) -> bool:
        return self.taps is None and self.corrective_actions is None and self.corrective_ramp is None

    def _with_options_of(self, plan: Solution) -> "RemedyStudy":
        """Return this study with the plan's number of actions and ramp, and the controls that its remedies use.

        Taps, buses to split and closable branches are taken from the plan only where the study names none.
        """
        own = plan.remedies
        used = {
            "taps": {tap["id"] for taps in own.taps for tap in taps},
            "splittable": {split["bus"] for splits in own.splits for split in splits},
            "closable": {label for labels in own.closed_branches for label in labels} - {*plan.open_branches},
        }
        asked: dict[str, Any] = {name: plan.options.get(name) for name in _DEFAULTS}
        asked |= {name: sorted(ids, key=str) for name, ids in used.items() if ids and getattr(self, name) is None}
        return attrs.evolve(self, **asked)

    def _security(self, plan: Solution | None) -> Security:
        """Return the strict security level with the allowed actions, the ramp and the short-term factor."""
        asked = (
            _DEFAULTS if self._has_no_options and not self.levers else {name: getattr(self, name) for name in _DEFAULTS}
        )
        factor = self.short_term_factor or (plan and plan.short_term_factor) or SHORT_TERM_FACTOR
        return Security("strict", **asked, short_term_factor=factor)


@attrs.frozen(eq=False)
class _Finder:
    """The search for the remedy of each outage at one operating point."""

    criterion: Criterion
    levers: CorrectiveOptions
    flows: OutageFlows
    tolerance: float
    numbers: dict[Any, int]  # the position of each outage, by its id

    @classmethod
    def of(cls, found: Findings, levers: CorrectiveOptions, operation: Operation) -> "_Finder":
        """Set up the search for the outages of a contingency analysis, with these controls."""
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
        """Search for one outage's remedy and return its table row. `before` is its row in `contingencies`."""
        nothing = self._steps(self.levers.nothing)
        row = before | nothing | {"remaining_mva": before["violation_mva"]}
        number = self.numbers[before["id"]]
        if before["status"] != "violated":
            return row
        if before["loading_percent"] > 100 * (self.levers.short_term_factor + self.tolerance):
            return row | {"status": "too late"}
        if clock.expired:
            return row | {"status": "interrupted"}
        if (state := self.flows.partly(self.criterion.outages[number], 1.0)) is None:
            return row | {"status": "remains"}
        post_contingency = PostContingency(self.criterion, self.flows, number, state, set(), is_paid=True)
        found = RemedySearch(post_contingency, "least", clock).best()
        row |= self._steps(found.remedy) | self._remaining(found)
        if clock.expired and row["remaining_mva"]:
            row["status"] = "interrupted"
        return row

    def _steps(self, remedy: Remedy) -> dict[str, Any]:
        """Return the columns that describe a remedy: its actions, its text and its total redispatch."""
        steps = self.levers.as_row(self.flows.network, self.flows.operation, remedy)
        redispatch_mw = float(sum(abs(move["move_mw"]) for move in steps["redispatch"]))
        return steps | {"remedy": remedy_in_words(steps), "redispatch_mw": redispatch_mw}

    def _remaining(self, found: Remedied) -> dict[str, Any]:
        """Return the columns on the state after a remedy: its status, the total violation and the worst limit."""
        broken = violation_rows(found.layout, found.flows, found.flows.as_batch(found.state), self.tolerance)
        if broken.empty:
            return {"status": "cleared", "remaining_mva": 0.0} | dict.fromkeys(AT_FAULT)
        size = violation_mva(broken, weights_of(found.layout))
        return {"status": "remains", "remaining_mva": size.sum()} | broken.iloc[size.argmax()][AT_FAULT].to_dict()


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table of remedies without its columns of lists, and with every move named in `remedy`."""
    words = [remedy_in_words(row, len(row["redispatch"])) for row in table.to_dict("records")]
    return table.drop(columns=STEPS).assign(remedy=words)


def _variables_in(plan: Solution | None, lever: PlacedInjections) -> Array:
    """Return the values of a lever's variables in the plan's intact grid. Without a plan, all is as given."""
    rows = [] if plan is None else as_rows(plan.in_state(shown_state(plan) if plan.states else None).levers)
    moved = {row["id"]: row["value"] for row in rows if row["lever"] == lever.name and row["outage"] is None}
    return lever.change(np.array([moved.get(*pair) for pair in zip(lever.settings.ids, lever.given, strict=True)]))


def _with_spares(plan: Solution, spares: list) -> Solution:
    """Add these closable branches to the plan's branch table as open, as if the plan had chosen not to close them."""
    new = [label for label in spares if label not in plan.branch.index]
    if not new:
        return plan
    rows = pd.DataFrame(0.0, pd.Index(new, name="id"), plan.branch.columns).assign(closed=False)
    return attrs.evolve(plan, branch=pd.concat([plan.branch, rows]))


def _notes(security: Security, levers: CorrectiveOptions, taps: PlacedTaps | None, table: pd.DataFrame) -> list[str]:
    """Return a note on what a remedy may do, and one on any outages that exceed the short-term ratings."""
    actions = "switching actions" if levers.actions > 1 else "switching action"
    ramp = security.corrective_ramp
    units = f"each unit by {100 * ramp:g}% of its range" if ramp else "no unit"
    allowed = f"A remedy may take {levers.actions or 'no'} {actions}, and move {units}."
    if taps:
        allowed += f" It may move {len(taps.adjustable.rows)} of the taps."
    notes = [allowed]
    if late := int((table.status == "too late").sum()):
        subject = f"{late} outages load" if late > 1 else "1 outage loads"
        percent = 100 * levers.short_term_factor
        text = f"{subject} a branch beyond {percent:g}% of its rating, which leaves no time for a remedy."
        notes.append(Note(text, "beyond_short_term"))
    return notes
