"""Levers whose settings inject power at buses, which is how a user's own lever acts on the grid."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, selection
from powerforms.errors import InputError
from powerforms.levers.placed import UNBALANCED, ControlRange, PlacedLever, Shift
from powerforms.levers.settings import LeverSettings, numbers_of
from powerforms.model.declarations import Grid
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.point import Injected
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation
from powerforms.results.tables import by_bus_id

_UNMOVED = 1e-6  # per unit: an interior-point solver leaves a setting this far from the end of its range


class PlacedInjections(PlacedLever):
    """The settings of a lever in one network.

    The model's variable is the change from the given setting. Unless it is integer, it is scaled to the per unit of
    apparent power that it injects, so that it is as well scaled as a generator's output.
    """

    def __init__(self, lever: Any, name: str, settings: LeverSettings, network: Network) -> None:
        self.lever, self.name, self.settings = lever, name, settings
        effect, self._network = _effect_of(name, settings, network), network
        size = abs(effect).sum(axis=0)
        self._scale = np.ones(len(settings)) if settings.integer else np.where(size > 0, size, 1.0)
        self.effect = _in_order(effect @ sp.diags_array(1 / self._scale))  # by bus and variable
        self.given = numbers_of(settings, "given")
        self.lower = self.change(numbers_of(settings, "lower"))
        self.upper = self.change(numbers_of(settings, "upper"))
        self._ramp = np.minimum(self._scale * numbers_of(settings, "corrective"), self.upper - self.lower)
        self.moves = len(settings) if np.any(settings.corrective) else 0
        self.first_control = 0  # where its moves begin among those of all such levers

    @property
    def fixed_buses(self) -> Array:
        """The positions of the buses at which the lever injects."""
        return np.unique(self.effect.nonzero()[0])

    def variable(self, grid: Grid) -> cp.Variable:
        """Return the lever's variable in a state."""
        return grid.model.variables[self.name]

    def setting(self, change: Any) -> Any:
        """Convert values of the variable, or the variable itself, to settings in the lever's own unit."""
        if isinstance(change, cp.Expression):
            return cp.multiply(1 / self._scale, change) + self.given
        return change / self._scale + self.given

    def change(self, setting: Array) -> Array:
        """Convert settings to values of the variable."""
        return self._scale * (setting - self.given)

    def before_power_flow(self, grid: Grid) -> None:
        """Add the variable, and what it injects."""
        state, is_free = grid.model, self.settings.preventive and not grid.model.declared.as_given
        if self.name in state.variables:
            raise InputError(f"the model has a variable {self.name!r} already: give the lever another name")
        lower, upper = is_free * self.lower, is_free * self.upper
        if self.settings.integer:
            lower, upper = np.ceil(lower), np.floor(upper)
        change = _add_variable(grid, self.name, lower, upper, self.settings.integer)
        if self.effect.real.count_nonzero():
            state.p_extra = self.effect.real @ change + state.p_extra
        if self.effect.imag.count_nonzero():
            state.q_extra = self.effect.imag @ change + state.q_extra
            if not grid.formulation.has_reactive_power:
                formulation = type(grid.formulation).__name__
                state.declared.notes.append(f"{formulation} ignores the reactive power of the lever {self.name}.")

    def link(self, grid: Grid, previous: Grid | None, hours: float) -> cp.Expression | None:
        """Price the settings, and call the lever's own hook."""
        before = None
        if previous is not None:
            earlier = next((each for each in injection_levers(previous.levers) if each.name == self.name), None)
            if earlier is None or earlier.settings.ids != self.settings.ids:
                raise InputError(f"the lever {self.name} must offer the same ids in every period")
            before = earlier.setting(earlier.variable(previous))
        cost = hours * self._cost_per_hour(grid)
        own = self.lever.add_to_state(grid.model, self.setting(self.variable(grid)), before, hours)
        if own is None:
            return cost
        if not isinstance(own, cp.Expression | int | float) or getattr(own, "size", 1) != 1:
            raise InputError(f"{self.name}.add_to_state must return one cost, as a scalar expression, or None")
        return cost + cp.sum(own)

    def _cost_per_hour(self, grid: Grid) -> cp.Expression:
        """Return -down x + (up + down) rise, with rise ≥ max(x, 0). Only a range on both sides of zero needs that."""
        change = self.variable(grid)
        up, down = (numbers_of(self.settings, name) / self._scale for name in ("price_up", "price_down"))
        cost = np.where(self.lower < 0, -down, up) @ change
        kinked = np.flatnonzero((self.lower < 0) & (self.upper > 0) & (up + down > 0))
        if not len(kinked):
            return cost
        rise = _add_variable(grid, f"{self.name} rise", np.zeros(len(kinked)), self.upper[kinked] + 1)
        grid.model.add(f"{self.name} rise", rise >= change[kinked])
        return cost + (up + down)[kinked] @ rise

    def relaxed_moves(self, state: Any, base: Grid, outage: Outage) -> Shift:
        """Add moves m with |m| ≤ the corrective range, and lower ≤ x + m ≤ upper."""
        ramp = self.ramp_after(outage)
        at = np.flatnonzero(ramp > 0)
        if not len(at):
            return Shift()
        moves = state.variable(f"{self.name} moves", len(at), -ramp[at], ramp[at])
        moved = self.variable(base)[at] + moves
        state.add(f"{self.name} moves", moved >= self.lower[at], moved <= self.upper[at])
        effect = _in_order(self.effect @ selection(at, len(ramp)).T)
        p, q = (part @ moves if part.count_nonzero() else None for part in (effect.real, effect.imag))
        return Shift(p=p, q=q)

    def control_range(self, flows: OutageFlows, outage: Outage) -> ControlRange:
        """Return the range of each setting. The slack takes up what they change, so they need not balance."""
        change, count = self._changes_in(flows.operation), self.moves
        columns = flows.controls.columns("levers")[self._controls]
        below, above = change - self.lower, self.upper - change
        return ControlRange(self.ramp_after(outage), below, above, np.full(count, UNBALANCED), columns, np.ones(count))

    def apply(self, operation: Operation, moves: Array) -> Operation:
        """Add what the moves inject. Busbars that a corrective split has added get none of it."""
        extra = operation.extra.copy()
        extra[: self.effect.shape[0]] += self.effect @ moves
        return attrs.evolve(operation, extra=extra)

    def describe_moves(self, operation: Operation, moves: Array) -> dict[str, list[dict[str, Any]]]:
        """List each setting that moves, with its new value and with what the move injects at each bus."""
        changes = self._changes_in(operation)
        before, after = self._shown(changes), self._shown(changes + moves)
        rows = []
        for at in np.flatnonzero((abs(moves) > _UNMOVED) & (after != before)):
            injected = by_bus_id(self._network, moves[at] * self.effect[:, [at]].toarray().ravel())
            injections = [{"bus": bus, "p_mw": power.real, "q_mvar": power.imag} for bus, power in injected.items()]
            rows.append(self._row(at, after[at]) | {"move": float(after[at] - before[at]), "injections": injections})
        return {"levers": rows}

    def rows(self, grid: Grid, variables: Mapping[str, Array]) -> list[dict[str, Any]]:
        """List each setting that is not as given."""
        change = variables[_whole_name(grid, self.name)]
        values = self._shown(change)
        return [self._row(at, values[at]) for at in np.flatnonzero(abs(change) > _UNMOVED)]

    def _shown(self, change: Array) -> Array:
        """Return the settings. One within the solver's tolerance of a bound or of its given value is moved there."""
        values = self.setting(change)
        for name in ("lower", "upper", "given"):
            exact = numbers_of(self.settings, name)
            values = np.where(abs(change - self.change(exact)) <= _UNMOVED, exact, values)
        return values

    def _row(self, at: Any, value: float) -> dict[str, Any]:
        row = {"id": self.settings.ids[at], "lever": self.name, "value": float(value)}
        return row | {"given": float(self.given[at]), "unit": self.settings.unit}

    @property
    def _controls(self) -> slice:
        return slice(self.first_control, self.first_control + self.moves)

    def _changes_in(self, operation: Operation) -> Array:
        assert operation.injected is not None
        return operation.injected.values[self._controls]

    def is_partly_lost(self, outage: Outage) -> bool:
        """Return whether a setting injects both at a bus that this outage takes away, and at one that stays."""
        injects = abs(self.effect)
        is_lost = np.isin(np.arange(injects.shape[0]), outage.buses)
        return bool(((is_lost @ injects > 0) & (~is_lost @ injects > 0)).any())

    def ramp_after(self, outage: Outage) -> Array:
        """Return how far each variable may move after this outage."""
        available = np.asarray(self.lever.is_available(outage.id))
        if available.dtype != bool or available.shape not in ((), self._ramp.shape):
            raise InputError(f"{self.name}.is_available must return True or False, once or for each setting")
        return self._ramp * available


def injection_levers(levers: Sequence[PlacedLever]) -> list[PlacedInjections]:
    """Return the levers that act by injections."""
    return [lever for lever in levers if isinstance(lever, PlacedInjections)]


def corrective_injections(levers: Sequence[PlacedLever]) -> list[PlacedInjections]:
    """Return the levers whose settings are controls of the power flow, as a corrective action may move them."""
    return [lever for lever in injection_levers(levers) if lever.moves]


def injected_by(levers: Sequence[PlacedInjections], values: Sequence[Array]) -> Injected | None:
    """Return the controls of these levers at the given values of their variables."""
    if not levers:
        return None
    return Injected(sp.hstack([lever.effect for lever in levers], format="csr"), np.concatenate(values))


def _add_variable(grid: Grid, name: str, lower: Array, upper: Array, integer: bool = False) -> cp.Variable:
    """Add a variable that counts as the problem's own, so that a result saves it for a later start."""
    declared = grid.model.declared
    variable = grid.model.variable(name, len(lower), lower, upper, integer=integer)
    declared.of_formulation.discard(variable.id)
    declared.users_variables.add(_whole_name(grid, name))
    return variable


def _in_order(matrix: sp.sparray) -> sp.csr_array:
    """Return the matrix with its entries sorted.

    The real part of a sparse matrix shares its numbers with the matrix, but not their positions. If SciPy had to sort
    that part later, the settings that inject at one bus would swap their powers.
    """
    ordered = sp.csr_array(matrix)
    ordered.sum_duplicates()
    return ordered


def _whole_name(grid: Grid, name: str) -> str:
    return f"{grid.name}/{name}" if grid.name else name


def _effect_of(name: str, settings: LeverSettings, network: Network) -> sp.csr_array:
    """Return the per unit of complex power that one unit of each setting injects at each bus."""
    entries = [(bus, at, power) for at, each in enumerate(settings.injections) for bus, power in each.items()]
    try:
        rows = network.bus_positions([bus for bus, _, _ in entries])
    except InputError as error:
        raise InputError(f"in the lever {name}: {error}") from None
    columns = np.array([at for _, at, _ in entries], int)
    powers = np.array([power for _, _, power in entries], complex) / network.base_mva
    effect = sp.csr_array((powers, (rows, columns)), shape=(len(network.buses), len(settings)))
    effect.eliminate_zeros()
    return effect
