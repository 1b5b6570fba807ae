"""A user's limit on one state of a grid, with its data checked and in per unit."""

import copy
import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.limits.base import POWER_UNITS, Limit, linear_terms, name_of
from powerforms.limits.flows import BRANCH_QUANTITIES, Flows, flows_of_powers, sizes_in
from powerforms.limits.rows import LOADING_MARGIN, MVA_PER_UNIT, RESERVED_NAMES, VOLTAGE_MARGIN
from powerforms.network.busbars import without_couplers
from powerforms.network.data import Network
from powerforms.network.periods import period_named
from powerforms.network.point import Point

SIDES = ("lower", "upper", "lower_after_outage", "upper_after_outage")
_PROBES = 3  # random flows at which a nonlinear limit is tried out


@attrs.frozen(eq=False, kw_only=True)
class PosedLimit:
    """The arrays have an entry for each member of the family.

    The rows of `network` come first in any form of it that has further busbars and switches, so it serves those too.
    """

    limit: Limit  # a copy, with the lower and upper values of this state
    network: Network
    ids: Array
    base: Array
    intact: Array  # [lower, upper]
    after_outage: Array
    terms: tuple[dict[str, sp.csr_array], Array] | None  # as from `linear_terms`, if it is linear
    # For each quantity that it depends on, where it does so. For a nonlinear limit, as far as the probes have shown.
    pattern: dict[str, sp.csr_array]

    @property
    def name(self) -> str:
        """What results call the limit."""
        return name_of(self.limit)

    @property
    def mva_per_unit(self) -> float:
        """What one of the limit's own `unit` counts for in the violation."""
        if self.limit.violation_mva is not None:
            return self.limit.violation_mva
        return 1.0 if self.limit.unit in POWER_UNITS else MVA_PER_UNIT / float(self.base.max())

    @property
    def margin(self) -> Array:
        """The margins of "no-worse", as [lower, upper]."""
        if self.limit.margin is not None:
            return np.tile(self.limit.margin / self.base, (2, 1))
        if self.limit.unit in POWER_UNITS:
            return LOADING_MARGIN * abs(self.after_outage)
        return np.full(self.after_outage.shape, VOLTAGE_MARGIN)

    @property
    def is_eased_after_outage(self) -> bool:
        """Whether the range after an outage includes that of the intact grid."""
        return bool((self.after_outage[0] <= self.intact[0]).all() and (self.after_outage[1] >= self.intact[1]).all())

    def __len__(self) -> int:
        return len(self.ids)

    def values(self, flows: Flows) -> Array:
        """Return a row for each member, and a column for each power flow."""
        if self.terms is None:
            return _checked_values(self.limit, flows, len(self))
        matrices, constant = self.terms
        values = np.zeros((len(self), flows.w.shape[1])) + constant[:, None]
        for name, matrix in matrices.items():
            values += matrix @ getattr(flows, name)
        return values

    def values_at(self, point: Point, network: Network) -> Array:
        """Return the values at an AC operating point of `network`, which may have further busbars."""
        powers = np.array(point.flows(network))
        return self.values(flows_of_powers(self.network, powers[:, :, None], point.vm[:, None]))[:, 0]

    def excess_at(self, point: Point, network: Network) -> Array:
        """Return how far each member is outside its range of the intact grid."""
        values = self.values_at(point, network)
        return np.maximum(self.intact[0] - values, values - self.intact[1])

    def gradient(self, flows: Flows) -> dict[str, sp.csr_array]:
        """Return the derivatives in one power flow, for each quantity that the limit depends on."""
        return _checked_gradient(self.limit, flows, len(self)) if self.terms is None else self.terms[0]

    def may_depend_on(self, **where: Array) -> Array:
        """Return the members that may depend on any of the marked entries of the named quantities."""
        found = np.zeros(len(self), bool)
        for name, marked in where.items():
            if name in self.pattern:
                marked = marked[: self.pattern[name].shape[1]]
                found |= marked.any() if self.terms is None else self.pattern[name] @ (1.0 * marked) > 0
        return found

    def needs_reactive_power(self) -> Array:
        """Return the members that a formulation without reactive power and voltages cannot express."""
        sizes = sizes_in(self.network)
        return self.may_depend_on(**{name: np.ones(sizes[name], bool) for name in ("q_from", "q_to", "w")})

    def branches_in(self, members: Array) -> Array:
        """Return the branches whose flows these members are known to depend on."""
        used = np.zeros(len(self.network.branches), bool)
        for name in self.pattern.keys() & {*BRANCH_QUANTITIES}:
            used[self.pattern[name][members].indices] = True
        return used


class AlreadyPosed(Limit):
    """Passes a posed limit to a problem whose network was made from the limit's by switching and splitting."""

    def __init__(self, posed: PosedLimit) -> None:
        super().__init__(posed.name)
        self.posed = posed


def pose_all(limits: Iterable[Limit], network: Network, state: str = "") -> tuple[PosedLimit, ...]:
    """Pose several limits, whose names must differ."""
    posed = tuple(pose(limit, network, state) for limit in limits)
    check_names([each.name for each in posed])
    return posed


def check_names(names: list[str]) -> None:
    """Refuse names that would make the rows of a result ambiguous."""
    for name in names:
        if name in RESERVED_NAMES:
            raise InputError(f"a limit cannot be called {name!r}, which is the name of a built-in one")
        if names.count(name) > 1:
            raise InputError(f"two limits are called {name!r}: give each a name of its own")


def pose(limit: Limit, network: Network, state: str = "") -> PosedLimit:
    """State a limit on a network, with its values for the period or state of this name."""
    if isinstance(limit, AlreadyPosed):
        return limit.posed
    _check_attributes(limit)
    limit, network = in_state(limit, state), without_couplers(network)
    terms = linear_terms(limit, network) if _is_linear(limit) else None
    if terms is None:
        count, pattern = _probed(limit, network)
    else:
        count, pattern = len(terms[1]), {name: abs(matrix) for name, matrix in terms[0].items()}
    base = _per_member(limit, "base", limit.base(network), count)
    if not (np.isfinite(base) & (base > 0)).all():
        raise InputError(f"the base of the limit {name_of(limit)!r} must be positive")
    intact = _range(limit, {side: getattr(limit, side) for side in SIDES[:2]}, count)
    stated = {side: getattr(limit, side) for side in SIDES[2:]}
    after = {side: usual if stated[side] is None else stated[side] for side, usual in zip(stated, intact, strict=True)}
    return PosedLimit(
        limit=limit,
        network=network,
        ids=_ids(limit, network, count),
        base=base,
        intact=intact / base,
        after_outage=_range(limit, after, count) / base,
        terms=terms,
        pattern=pattern,
    )


def in_state(limit: Limit, state: str) -> Limit:
    """Return a copy of the limit with the lower and upper values of one period or state."""
    limit = copy.copy(limit)
    for side in SIDES:
        if isinstance(values := getattr(limit, side), Mapping | pd.Series):
            by_name = {period_named(name, [state]): value for name, value in values.items()}
            if state not in by_name:
                lacking = f"none for {state!r}" if state else "this grid is not that of a period"
                raise InputError(
                    f"the limit {name_of(limit)!r} has {side} values for the periods {some(by_name)}, and {lacking}"
                )
            try:
                object.__setattr__(limit, side, by_name[state])
            except AttributeError:
                raise InputError(
                    f"{side} of the limit {name_of(limit)!r} is a property, which cannot hold values by period: "
                    "make it a plain attribute"
                ) from None
    return limit


def _is_linear(limit: Limit) -> bool:
    overridden = [hook for hook in ("values", "gradient") if getattr(type(limit), hook) is not getattr(Limit, hook)]
    if len(overridden) == 1:
        raise InputError(
            f"{type(limit).__name__} overrides {overridden[0]}, and must override values and gradient both"
        )
    return not overridden


def _check_attributes(limit: Limit) -> None:
    if not isinstance(limit.name, str):
        raise InputError(f"the name of a limit is text, not {limit.name!r}")
    name = name_of(limit)
    if not (isinstance(limit.unit, str) and limit.unit):
        raise InputError(f'the limit {name!r} needs a unit, such as "MW", "Mvar" or "pu"')
    for unit in POWER_UNITS:
        if limit.unit != unit and limit.unit.strip().lower() == unit.lower():
            raise InputError(f"the limit {name!r} has the unit {limit.unit!r}: write it as {unit!r}")
    for attribute, least in (("violation_mva", 1e-300), ("margin", 0.0)):
        value = getattr(limit, attribute)
        if value is not None and not (isinstance(value, numbers.Real) and least <= float(value) < np.inf):
            raise InputError(f"{attribute} of the limit {name!r} must be a positive number, not {value!r}")


def _per_member(limit: Limit, attribute: str, value: Any, count: int) -> Array:
    try:
        values = np.broadcast_to(np.asarray(value, float), count)
    except (TypeError, ValueError):
        values = np.full(count, np.nan)
    if np.isnan(values).any():
        raise InputError(
            f"{attribute} of the limit {name_of(limit)!r} must be a number, or one for each of its {count} quantities, "
            f"not {value!r}. Values by period come as a dict by the period's name"
        )
    return values


def _range(limit: Limit, sides: dict[str, Any], count: int) -> Array:
    """Return [lower, upper] from the two named attributes."""
    lower, upper = (_per_member(limit, side, value, count) for side, value in sides.items())
    if (lower > upper).any() or np.isposinf(lower).any() or np.isneginf(upper).any():
        raise InputError(f"the limit {name_of(limit)!r} allows no value between {' and '.join(sides)}")
    return np.array([lower, upper])


def _ids(limit: Limit, network: Network, count: int) -> Array:
    name, stated = name_of(limit), limit.ids(network)
    if stated is None:
        stated = [name] if count == 1 else [f"{name} {number}" for number in range(1, count + 1)]
    ids = [str(label) for label in stated]
    if len(ids) != count or len({*ids}) != count:
        raise InputError(f"{type(limit).__name__}.ids must give {count} different ids, one for each quantity")
    return np.array(ids, object)


def _probed(limit: Limit, network: Network) -> tuple[int, dict[str, sp.csr_array]]:
    """Return the number of a nonlinear limit's members, and where its gradient is seen to be nonzero."""
    random, sizes = np.random.default_rng(0), sizes_in(network)
    drawn: dict[str, Any] = {name: random.normal(size=(size, _PROBES)) for name, size in sizes.items()}
    drawn["w"] = random.uniform(0.9, 1.1, drawn["w"].shape)
    count, pattern = len(_checked_values(limit, Flows(network, **drawn), None)), dict[str, sp.csr_array]()
    for column in range(_PROBES):
        flows = Flows(network, **{name: values[:, column] for name, values in drawn.items()})
        for name, matrix in _checked_gradient(limit, flows, count).items():
            pattern[name] = pattern.get(name, 0) + abs(matrix)
    return count, pattern


def _checked_values(limit: Limit, flows: Flows, count: int | None) -> Array:
    """Call the hook `values`. A value that is no number would pass every comparison, so it is refused."""
    values, columns = np.atleast_2d(np.asarray(limit.values(flows), float)), flows.w.shape[1]
    if values.ndim > 2 or values.shape[1] != columns or count not in (None, len(values)):
        raise InputError(
            f"{type(limit).__name__}.values must give a row for each quantity and a column for each of {columns} "
            f"power flows, not the shape {values.shape}"
        )
    if count is not None and not np.isfinite(values).all():
        raise InputError(f"{type(limit).__name__}.values gave a value that is not finite, in a solved power flow")
    return values


def _checked_gradient(limit: Limit, flows: Flows, count: int) -> dict[str, sp.csr_array]:
    gradient, sizes = limit.gradient(flows), sizes_in(flows.network)
    if not isinstance(gradient, Mapping) or not gradient.keys() <= sizes.keys():
        raise InputError(f"{type(limit).__name__}.gradient must give a dict whose keys are among {', '.join(sizes)}")
    found = {}
    for name, matrix in gradient.items():
        matrix = matrix if sp.issparse(matrix) else np.atleast_2d(np.asarray(matrix, float))
        if matrix.shape != (count, sizes[name]):
            raise InputError(
                f"{type(limit).__name__}.gradient must give {name!r} the shape {(count, sizes[name])}, not "
                f"{matrix.shape}"
            )
        found[name] = sp.csr_array(matrix)
    return found
