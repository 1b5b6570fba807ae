"""A bound that needs no solve: a passive grid loses power and makes none, so its generation covers its load."""

import cvxpy as cp
import numpy as np

from powerforms.model.declarations import Grid
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.solvers.compilers.affine import Reader
from powerforms.solvers.compilers.linear_rules import bounds_of

_ROUNDING = 1e-12


def copper_plate_bound(model: Model) -> float:
    """Of a linear objective: c Σ pg ≥ c Σ load in each passive state, with c ≥ 0 the least price of its generators.

    The rest of the objective is bounded by its variables' limits. For losses this gives 0.
    """
    if not model.objective.is_affine():
        return -np.inf
    read = Reader()
    matrix, constant = read.rows(model.objective)
    prices, terms = matrix.toarray().ravel(), [float(constant.sum())]
    for grid in model.declared.posed_grids:
        pg, extra = grid.model.pg, grid.model.p_extra
        plain = isinstance(pg, cp.Variable) and not isinstance(extra, cp.Expression) and not np.any(extra)
        if plain and pg.size and pg.id in read.columns and _stays_passive(grid):
            least = max(prices[read.columns[pg.id]].min(), 0)
            prices[read.columns[pg.id]] -= least
            terms.append(least * grid.posed.buses.load.real.sum())
    lower, upper, _ = bounds_of(model, read.variables)
    terms += (prices[prices != 0] * np.where(prices > 0, lower, upper)[prices != 0]).tolist()
    bound = sum(terms)
    return 0.0 if abs(bound) <= _ROUNDING * max(map(abs, terms)) < np.inf else float(bound)


def _stays_passive(grid: Grid) -> bool:
    """No ratio or shift changes that, but a step may bring other resistances."""
    for table in grid.adjustable.tables if grid.adjustable else ():
        if table.ratio is None and (table.change[0].real - table.change[0, 0].real).min() < 0:
            return False
    if not (adjustable := grid.adjustable) or not adjustable.tables:
        return _is_passive(grid.posed)
    steps = range(max(len(table.moves) for table in adjustable.tables))
    return all(_is_passive(adjustable.setting(adjustable.lower + step).on(grid.posed)) for step in steps)


def _is_passive(network: Network) -> bool:
    """No shunt has a negative conductance, and the Hermitian part of each branch's admittance is semidefinite."""
    branches = network.branches
    near, far, mutual = branches.y_ff.real, branches.y_tt.real, abs(branches.y_ft + branches.y_tf.conj()) / 2
    least = np.minimum((near + far) / 2 - np.hypot((near - far) / 2, mutual), network.idle.real.min(axis=0))
    return bool((least >= -_ROUNDING * abs(branches.y_ft)).all() and (network.buses.shunt.real >= 0).all())
