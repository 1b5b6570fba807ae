"""Find out whether a problem's own terms still mean the same on a network with further busbars.

A sum over all buses, for example, then counts the added buses too. So the problem's objective, constraints and
injections are evaluated in both models, at one random point at which no bus is split. No class is looked at.
"""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.levers.splitting import SELECTORS, SPLIT_CHANGES, TWO_BRANCHES
from powerforms.model.model import Model
from powerforms.network.busbars import parent_buses

_BY_BUS = ("w", "vm", "va")
_BY_BRANCH_OR_UNIT = ("p_from", "q_from", "p_to", "q_to", "pg", "qg")

Known = dict[int, Any]  # values, by the `id()` of their expression


def term_that_differs(reference: Model, model: Model, may_add_rows: bool = False) -> str | None:
    """Return the name of the first of the problem's terms that differs between two models, or None if none does.

    `reference` is declared on the network as given, and `model` on one with second busbars. A constraint may have
    further rows in `model` that repeat its others, or any further rows if `may_add_rows`.
    """
    known = _common_point(reference, model)

    def values(*items: Any) -> list[Array]:
        with np.errstate(all="ignore"):
            return [_dense(_evaluate(item, known)) for item in items]

    if not _are_close(*values(reference.objective, model.objective)):
        return "objective"
    expected, found = _own_constraints(reference), _own_constraints(model)
    for group in {**expected, **found}:
        sides = [[side for row in own.get(group, ()) for side in row.args] for own in (expected, found)]
        before_and_after = [values(*pair) for pair in zip(*sides, strict=False)]
        is_alike = all(_extends(before, after, may_add_rows) for before, after in before_and_after)
        if len(sides[0]) != len(sides[1]) or not is_alike:
            return f"constraints {group!r}"
    for first, second in zip(reference.declared.posed_grids, model.declared.posed_grids, strict=True):
        for name in ("p_extra", "q_extra"):
            before, after = values(getattr(first.model, name), getattr(second.model, name))
            padded = np.zeros(len(second.posed.buses))
            padded[: len(first.posed.buses)] = before
            if not _are_close(padded, after + 0 * padded):
                return name
    return _narrower_variable(reference, model)


def _common_point(reference: Model, model: Model) -> Known:
    """Draw values that agree on all that both models have. An added bus has the voltage of its station."""
    random, known = np.random.default_rng(0), Known()

    def draw(first: Any, second: Any, is_related: bool) -> None:
        known[id(first)], known[id(second)] = (random.uniform(0.5, 1.5, item.shape) for item in (first, second))
        if first.shape == second.shape:
            known[id(second)] = known[id(first)]
        elif is_related and first.ndim == 1 and first.size < second.size:
            known[id(second)][: first.size] = known[id(first)]

    variables = model.keyed_variables()
    for name, variable in reference.keyed_variables().items():
        other = variables.get(name, variable)
        draw(variable, other, variable.id not in reference.declared.of_formulation)
        if name.startswith(SPLIT_CHANGES):
            known[id(variable)], known[id(other)] = np.zeros(variable.shape), np.zeros(other.shape)
    for variable in variables.values():
        known.setdefault(id(variable), random.uniform(0.5, 1.5, variable.shape))
    for is_split in reference.declared.is_split.values():
        known[id(is_split)] = np.zeros(is_split.shape)
    for first, second in zip(reference.declared.posed_grids, model.declared.posed_grids, strict=True):
        for name in (*_BY_BUS, *_BY_BRANCH_OR_UNIT):
            one, other = vars(first.model).get(name), vars(second.model).get(name)
            if isinstance(one, cp.Expression) and isinstance(other, cp.Expression) and one.variables():
                draw(one, other, is_related=True)
                if name in _BY_BUS:
                    known[id(other)] = known[id(one)][parent_buses(second.posed)]
        lines = len(first.posed.branches)
        known[id(second.model.z)][lines:] = second.posed.closed_as_given[lines:]
    return known


def _own_constraints(model: Model) -> dict[str, list[cp.Constraint]]:
    """Return the problem's constraints by group, without those of the stations and the heuristic restrictions."""
    own = {constraint.id for constraint in model.declared.own_constraints}
    skipped = (SELECTORS, TWO_BRANCHES, SPLIT_CHANGES, *model.declared.restrictions)
    return {
        group: [constraint for constraint in constraints if constraint.id in own]
        for group, constraints in model.constraints.items()
        if not any(group == name or group.endswith(f"/{name}") for name in skipped)
    }


def _narrower_variable(reference: Model, model: Model) -> str | None:
    """Return the name of a variable of the problem whose bounds have narrowed, as they do if it follows a load."""
    declared, variables = reference.declared, model.keyed_variables()
    skipped = declared.of_formulation | {status.variable.id for status in declared.statuses}
    for name, variable in reference.keyed_variables().items():
        if variable.id in skipped or name not in variables or variables[name].shape != variable.shape:
            continue
        before, after = reference.domain(variable), model.domain(variables[name])
        if (after.lower > before.lower + 1e-9).any() or (after.upper < before.upper - 1e-9).any():
            return f"bounds of {name!r}"
    return None


def _evaluate(item: Any, known: Known) -> Any:
    if not isinstance(item, cp.Expression):
        return item
    if id(item) not in known:
        if not item.size:
            known[id(item)] = np.zeros(item.shape)
        elif item.args:
            known[id(item)] = item.numeric([_evaluate(argument, known) for argument in item.args])
        else:
            known[id(item)] = item.value
    return known[id(item)]


def _dense(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value, float)


def _are_close(first: Array, second: Array) -> bool:
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-7, atol=1e-7, equal_nan=True))


def _extends(before: Array, after: Array, may_add_rows: bool) -> bool:
    """Return whether `after` has the entries of `before`, and beyond them only repetitions or whatever is allowed."""
    if before.ndim != 1 or after.ndim != 1 or len(after) <= len(before):
        return _are_close(before, after)
    return _are_close(before, after[: len(before)]) and (
        may_add_rows or bool(np.isin(after[len(before) :], before).all())
    )
