"""A user's limits as constraints of a model, in the intact grid and in the states after outages."""

import re
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.basics.notes import Note
from powerforms.errors import InputError, some
from powerforms.limits.base import POWER_UNITS, Limit, as_vector
from powerforms.limits.flows import BRANCH_QUANTITIES, Flows, flows_of_model
from powerforms.limits.posed import SIDES, PosedLimit, check_names, pose
from powerforms.model.declarations import Grid
from powerforms.network.assemble import VOLTAGE_CEILING

_PHYSICAL_UNIT = re.compile(r"[kMG]?(W|var|VA|V|A)|%", re.IGNORECASE)


def group_of(posed: PosedLimit) -> str:
    """Return the name of a limit's group of constraints."""
    return f"limit {posed.name}"


def limits_in(grid: Grid) -> list[PosedLimit]:
    """Return the limits of a state that the problem poses. The list grows when a further one is declared."""
    return grid.model.cache.setdefault("posed limits", [])


def constrain_intact(grid: Grid) -> None:
    """Add `lower ≤ quantity ≤ upper` to a state that the problem poses, for each declared limit that it still lacks.

    They count as the problem's own constraints, so that no reduction takes the branches in them as interchangeable.
    """
    known = limits_in(grid)
    for limit in grid.model.declared.limits[len(known) :]:
        posed = pose(limit, grid.posed, grid.name)
        known.append(posed)
        check_names([each.name for each in known])
        flows = flows_of_model(posed.network, grid.model, grid.formulation.kind == "exact")
        constrain(posed, grid, flows, posed.intact)
        _note_unconverted_unit(posed, grid)
        _note_missing_range(limit, posed, grid)
        if posed.terms is not None and len(constant := posed.ids[~posed.may_depend_on(**_everywhere(posed))]):
            _note(grid, f"These quantities of the limit {posed.name!r} depend on no flow or voltage: {some(constant)}.")


def _note_missing_range(limit: Limit, posed: PosedLimit, grid: Grid) -> None:
    """Add a note if a limit has no finite side, as when the name of an attribute is misspelt."""
    is_by_period = any(isinstance(getattr(limit, side), Mapping | pd.Series) for side in SIDES)
    if not (is_by_period or np.isfinite([posed.intact, posed.after_outage]).any()):
        _note(grid, f"The limit {posed.name!r} has no lower or upper value, so it is reported but not enforced.")


def _note_unconverted_unit(posed: PosedLimit, grid: Grid) -> None:
    """Add a note if a limit has a physical unit, but its per-unit quantity is not converted to that unit."""
    unit = posed.limit.unit
    if type(posed.limit).base is Limit.base and unit not in POWER_UNITS and _PHYSICAL_UNIT.fullmatch(unit.strip()):
        text = (
            f"The quantity of the limit {posed.name!r} is taken to be in {unit} as it stands, although the flows are "
            f"in per unit. To convert it, override base(network) to say how many {unit} one per unit is."
        )
        if text not in grid.model.declared.notes:
            grid.model.declared.notes.append(Note(text))


def constrain(posed: PosedLimit, grid: Grid, flows: Flows, sides: Array, excess: Any = None) -> None:
    """Add `least - excess ≤ upper` and `most + excess ≥ lower`, where `sides` is [lower, upper].

    What the model cannot express is left out, which only relaxes it. `excess` has an entry for each member.
    """
    usable = np.isfinite(sides) & ~_inexpressible(posed, grid)
    if not usable.any():
        return
    least, most = envelope(posed, grid.model, flows)
    for side, sign, word, expression in ((0, -1, "lower", most), (1, 1, "upper", least)):
        if not len(at := np.flatnonzero(usable[side])):
            continue
        if expression is None and flows.is_exact:
            raise InputError(f"{type(posed.limit).__name__}.envelope must give the quantity itself in an exact model")
        if expression is None or not (flows.is_exact or (sign * expression[at]).is_convex()):
            _note(
                grid,
                f"The {word} side of the limit {posed.name!r} is not convex, so the formulation "
                f"{type(grid.formulation).__name__} leaves it out.",
            )
            continue
        room = 0 if excess is None else excess[at]
        grid.model.add(group_of(posed), sign * expression[at] - room <= sign * sides[side, at])


def envelope(posed: PosedLimit, model: Any, flows: Flows) -> tuple[cp.Expression | None, cp.Expression | None]:
    """Return the expressions below and above a limit's quantities."""
    limit = posed.limit
    if posed.terms is not None and type(limit).envelope is Limit.envelope:
        matrices, constant = posed.terms
        parts = [matrix @ part for name, matrix in matrices.items() if (part := getattr(flows, name)) is not None]
        quantity = sum(parts, cp.Constant(constant))
        return quantity, quantity
    stated = limit.envelope(model, flows)
    if not isinstance(stated, tuple) or len(stated) != 2:
        raise InputError(f"{type(limit).__name__}.envelope must give the two expressions (least, most)")
    hook = "quantity" if type(limit).envelope is Limit.envelope else "envelope"
    least, most = (None if side is None else as_vector(side, limit, hook) for side in stated)
    for side in (least, most):
        if side is not None and side.size != len(posed):
            raise InputError(f"{type(limit).__name__}.{hook} gives {side.size} quantities, and values {len(posed)}")
    return least, most


def greatest_excess(posed: PosedLimit, sides: Array) -> Array:
    """Return more than any power flow can pass the sides by. A checked dual bound needs its variables bounded."""
    if posed.terms is None:
        return np.full(len(posed), np.inf)
    branches = posed.network.branches
    admittance = abs(branches.y_ff) + abs(branches.y_ft) + abs(branches.y_tf) + abs(branches.y_tt)
    reach = dict.fromkeys(BRANCH_QUANTITIES, np.pi * admittance) | {"w": np.ones(len(posed.network.buses))}
    size = sum(pattern @ reach[name] for name, pattern in posed.pattern.items()) * VOLTAGE_CEILING**2
    return size + abs(posed.terms[1]) + np.where(np.isfinite(sides), abs(sides), 0).max(axis=0)


def _inexpressible(posed: PosedLimit, grid: Grid) -> Array:
    """Return the members that do not have their true meaning in this model."""
    found = np.zeros(len(posed), bool)
    if not grid.formulation.has_reactive_power and (found := posed.needs_reactive_power()).any():
        _note(
            grid,
            f"The formulation {type(grid.formulation).__name__} has neither reactive power nor voltage magnitudes, so "
            f"it does not enforce the limit {posed.name!r}"
            + ("." if found.all() else f" on {some(posed.ids[found])}."),
        )
    if (splittable := grid.model.declared.splittable) and grid.formulation.kind == "relaxation":
        # In `SplitSOC`, the charging of an open line that hangs on a station is no part of the line's flow.
        network = posed.network
        is_station = np.isin(np.arange(len(network.buses)), [station.at for station in splittable.stations])
        hangs = ((network.idle != 0) & is_station[[network.branches.from_bus, network.branches.to_bus]]).any(axis=0)
        found = found | posed.may_depend_on(**dict.fromkeys(BRANCH_QUANTITIES, hangs))
    return found


def _everywhere(posed: PosedLimit) -> dict[str, Array]:
    return {name: np.ones(pattern.shape[1], bool) for name, pattern in posed.pattern.items()}


def _note(grid: Grid, text: str) -> None:
    if text not in grid.model.declared.notes:
        grid.model.declared.notes.append(Note(text, "no_effect"))
