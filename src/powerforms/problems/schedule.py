"""The periods of a problem, and what links them: storage, ramps and commitment."""

import numbers
from typing import Any

import attrs
import cvxpy as cp
import numpy as np
from attrs.validators import optional

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.basics.inputs import Items, Number
from powerforms.basics.notes import Note, with_code, without_code
from powerforms.errors import InputError, some
from powerforms.formats.cost_lists import notes_with_objective
from powerforms.formats.period_tables import read_periods
from powerforms.model.model import Model
from powerforms.model.values import Values
from powerforms.network.data import Network
from powerforms.network.period_columns import Profiles, profiles_in
from powerforms.network.periods import Periods, with_period
from powerforms.problems import schedule_tables
from powerforms.problems.commitment import allowing_zero, commit, commitment_cost, committable, notes_on_stores
from powerforms.problems.objectives import NO_POWER_FLOW, pricing_losses, pricing_redispatch
from powerforms.problems.ramps import Output, generating, limit_ramps
from powerforms.problems.storage import FinalSoc, Stores, add_storage, stop_converters
from powerforms.results.solution import StateTables, table

_UNITS = {"cost": "cost", "losses": "losses, in MWh,", "redispatch": "redispatch, in MWh,"}


def as_hours(value: Number | Items[Number] | None) -> Any:
    """Convert a list of period lengths to a tuple. Keep a single number and None."""
    hours: Any = value
    return tuple(np.asarray(hours).tolist()) if np.ndim(hours) == 1 else hours


def _is_within(value: Any, most: float) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 <= float(value) <= most


_lengths = validators.requiring(
    lambda value: all(_is_within(each, 1e6) and each > 0 for each in (value if isinstance(value, tuple) else [value])),
    "a positive number, or one for each period",
)
_share = validators.requiring(
    lambda value: value == "initial" if isinstance(value, str) else _is_within(value, 1),
    "'initial', or a share of the capacity from 0 to 1",
)


@attrs.frozen(eq=False)
class Horizon:
    """The options of `OPF` and of `Model.periods` that describe the time horizon."""

    periods: Periods | None = attrs.field(default=None, converter=read_periods)
    hours: Any = attrs.field(default=None, converter=as_hours, validator=optional(_lengths))
    ramp: float | None = attrs.field(default=None, validator=optional(validators.not_negative))
    commitment: bool = attrs.field(default=False, validator=validators.flag)
    final_soc: FinalSoc = attrs.field(default=None, validator=optional(_share))

    def only(self, kept: dict[int, float]) -> "Horizon":
        """Return a horizon of only the periods at these positions, each lasting the given hours."""
        assert self.periods is not None
        names = tuple(self.periods.names[at] for at in kept)
        values = self.periods.values[list(kept)]
        periods = attrs.evolve(self.periods, names=names, values=values, hours=None)
        return attrs.evolve(self, periods=periods, hours=tuple(kept.values()))

    def lengths(self, network: Network) -> Array:
        """Return the length of each period, in hours."""
        if self.periods is not None:
            return self.periods.lengths(self.hours, network.given.hours)
        if np.shape(self.hours) not in ((), (1,)):
            raise InputError(f"hours has {len(self.hours)} entries for 1 period")
        return np.full(1, network.given.hours if self.hours is None else self.hours, float)


class Schedule:
    """The periods of one model, with the constraints and costs that link them.

    The problem adds a power flow to each of the `states`. Without periods, the model itself is the only state.
    """

    def __init__(self, model: Model, horizon: Horizon, objective: str = "cost") -> None:
        if model.declared.schedule is not None:
            raise InputError("the model already has its periods")
        if model.declared.kept_periods:
            horizon = horizon.only(model.declared.kept_periods)
        self.model = model
        self.horizon = horizon
        self.objective = objective
        self.hours = horizon.lengths(model.network)
        self.stores = Stores.of(model.network, horizon.periods is None)
        self._check_needs()
        self.notes = list[str]()
        self.settings = [(table("loads"), table("offers"))]  # by period
        self.networks = self._networks(horizon.periods) if horizon.periods else [model.network]
        self.committed = committable(self.networks, objective == "cost") if horizon.commitment else np.arange(0)
        if horizon.commitment:
            self.notes += notes_on_stores(self.networks, self.committed, objective == "cost")
        posed = [allowing_zero(each, self.committed) if horizon.commitment else each for each in self.networks]
        if horizon.periods is None:
            model.network = posed[0]
            self.states = [model]
        else:
            self.states = [model.state(*pair) for pair in zip(horizon.periods.names, posed, strict=True)]
        self.is_implied = False  # True if only the network's storage calls for it, and the problem did not
        self._commitment_cost: Any = None
        model.declared.schedule = self

    def cost(self) -> cp.Expression:
        """Return the cost of all periods, each weighted by its hours. Without periods it is the cost of one hour."""
        self.link()
        formulation = self.model.declared.formulation
        weighted = [weight * formulation.cost(state) for weight, state in zip(self.weights, self.states, strict=True)]
        return cp.sum(cp.hstack(weighted)) + self._commitment_cost

    @property
    def weights(self) -> Array:
        """The weight of each period in the objective."""
        return self.hours if self.horizon.periods else np.ones(1)

    def link(self) -> None:
        """Add storage, commitment and ramp limits, after each period has its power flow. A second call does nothing."""
        if self._commitment_cost is not None:
            return
        model, states = self.model, self.states
        at = self.committed
        if not all("pg" in vars(state) for state in states):
            raise InputError("each state of model.periods needs add_power_flow, before model.total_cost")
        before = set(model.variables)
        outputs = [Output(state.pg) for state in states]
        if len(self.stores.id):
            add_storage(states, model.declared.formulation, self.stores, self.hours, self.horizon.final_soc)
        if len(at):
            outputs = [commit(state, network, at) for state, network in zip(states, self.networks, strict=True)]
            for state in states:
                stop_converters(state, self.stores, at)
        if self.horizon.ramp is not None:
            units = [each.generators for each in self.networks]
            self.notes += limit_ramps(states, outputs, units, self.hours, self.horizon.ramp, self._ranges())
        is_paid = len(at) and self.objective == "cost"
        self._commitment_cost = commitment_cost(states, self.weights, at) if is_paid else 0.0
        model.declared.users_variables |= model.variables.keys() - before  # saved, for a later start from the result

    def described(self, states: dict[str, StateTables], values: Values) -> dict[str, Any]:
        """Complete the tables of the states, and return further fields of the `Solution`."""
        return schedule_tables.described(self, states, values)

    def _check_needs(self) -> None:
        horizon, name = self.horizon, self.model.network.name
        if horizon.periods is None and horizon.ramp is not None:
            raise InputError("ramp limits the move from one period to the next, so it needs periods")
        if horizon.periods is None and horizon.hours is not None and not len(self.stores.id):
            raise InputError("hours is the length of a period, so it needs periods")
        if horizon.final_soc is not None and not len(self.stores.id):
            needs = "periods" if horizon.periods is None and self.model.network.given.storage else "storage"
            raise InputError(f"final_soc needs {needs}: no energy is kept track of in {name}")

    def _networks(self, periods: Periods) -> list[Network]:
        """Return the network of each period, and record the notes on how the table was read."""
        network = self.model.network
        profiles = profiles_in(network, periods)
        if is_priced := not np.isnan(profiles.offers[:, :, 2]).all():
            if self.objective != "cost":
                raise InputError(f"prices by period play no part in the objective {self.objective!r}: leave out one")
            if notes_with_objective(network) != network.notes:
                self.notes.append("The units without a price by period cost 1 for each MWh.")
        notes = notes_with_objective(network) if is_priced else network.notes
        network = attrs.evolve(network, notes=notes, given=attrs.evolve(network.given, linked=True))
        self.notes.append(periods.note_on_reading(self.horizon.hours, network.given.hours))
        self.notes += [*periods.notes, *profiles.notes, self._note_on_objective(), *self._note_on_storage()]
        self.settings = [
            (
                table("loads", profiles.load_ids, [powers.real, powers.imag]),
                table("offers", profiles.offer_ids, offers.T),
            )
            for powers, offers in zip(profiles.loads, profiles.offers, strict=True)
        ]
        networks = [
            self._priced(with_period(_with_setpoints(network, profiles, number), *settings), name, profiles)
            for number, (name, settings) in enumerate(zip(periods.names, self.settings, strict=True))
        ]
        self.notes += self._notes_on_setpoints(periods, profiles, networks)
        return [_without_notes(each, "no_power_flow") for each in networks]

    def _priced(self, network: Network, name: str, profiles: Profiles) -> Network:
        try:
            if self.objective == "redispatch":
                return pricing_redispatch(network, profiles.setpoints, self.horizon.periods is not None)
            return pricing_losses(network) if self.objective == "losses" else network
        except InputError as error:
            raise InputError(f"in period {name}: {error}") from None

    def _notes_on_setpoints(self, periods: Periods, profiles: Profiles, networks: list[Network]) -> list[str]:
        if self.objective != "redispatch":
            return []
        notes = []
        if len(networks) > 1:
            notes.append(
                f"The result's own tables, such as redispatch, are those of period {periods.names[0]}. "
                "Each period has its own in states."
            )
        if unsolved := [
            name for name, each in zip(periods.names, networks, strict=True) if with_code(each.notes, "no_power_flow")
        ]:
            notes.append(Note(f"{NO_POWER_FLOW} That concerns these periods: {some(unsolved)}.", "no_power_flow"))
        if slacks := [label for label in profiles.setpoints if label in (networks[0].given.slacks or ())]:
            notes.append(f"A slack's setpoint is what it gives in the power flow, not the table's: {some(slacks)}.")
        return notes

    def _ranges(self) -> Array:
        """Return the range to which each generator's ramp limit refers.

        It is the widest range in the source or in any period. It is zero for a unit whose output is always fixed.
        """
        widths = np.array([each.generators.p_max - each.generators.p_min for each in self.networks])
        source = self.model.network.generators
        widest = np.maximum(widths.max(axis=0), np.nan_to_num(source.p_max - source.p_min, posinf=0))
        return np.where(generating(self.model.network) & widths.any(axis=0), widest, 0)

    def _note_on_objective(self) -> str:
        periods = "1 period" if len(self.hours) == 1 else f"{len(self.hours)} periods"
        return f"The objective is the {_UNITS[self.objective]} over {periods} and {self.hours.sum():g} h in all."

    def _note_on_storage(self) -> list[str]:
        fixed = [label for label in self.model.network.given.fixed_units if str(label).startswith("storage:")]
        if not fixed:
            return []
        return [f"These are not controllable, so their energy is not kept track of: {some(fixed)}."]


def _without_notes(network: Network, code: str) -> Network:
    """Return the network without its notes of this code."""
    if not with_code(network.notes, code):
        return network
    return attrs.evolve(network, notes=tuple(without_code(network.notes, code)))


def _with_setpoints(network: Network, profiles: Profiles, number: int) -> Network:
    """Return the network with the setpoints that the table gives for one period."""
    units = network.generators
    dispatch = dict(network.given.dispatch)
    sign = dict(zip(units.id, units.sign / network.base_mva, strict=True))
    for label, powers in profiles.setpoints.items():
        dispatch[label] = complex(sign[label] * powers[number], dispatch.get(label, 0j).imag)
    return attrs.evolve(network, given=attrs.evolve(network.given, dispatch=dispatch))


def schedule_on(model: Model, **options: Any) -> list[Model]:
    """Add the periods to a model, and return their states. This is what `Model.periods` does."""
    return Schedule(model, Horizon(**options)).states


def finish(model: Model) -> None:
    """Link the periods after `define` has run.

    In a state that is not a period, storage from a PowerModels case starts from the energy that the source gives.
    """
    schedule = model.declared.schedule
    if schedule is None and any(grid.model is model and _has_storage(grid.posed) for grid in model.declared.grids):
        schedule = Schedule(model, Horizon())
        schedule.is_implied = True
    if schedule is not None:
        schedule.link()
    linked = {id(state) for state in (schedule.states if schedule else ())}
    for grid in model.declared.posed_grids:
        if id(grid.model) not in linked and _has_storage(grid.posed):
            hours = np.array([grid.posed.given.hours])
            add_storage([grid.model], grid.formulation, Stores.of(grid.posed, True), hours, None)


def _has_storage(network: Network) -> bool:
    return any(unit.in_snapshot and label in network.generators.id for label, unit in network.given.storage.items())
