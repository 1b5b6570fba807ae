"""The copper-plate bound, which needs no solve: a passive grid only loses power, so generation covers the load."""

import cvxpy as cp
import numpy as np

from powerforms.model.declarations import Grid
from powerforms.model.model import Model
from powerforms.network.data import Network
from powerforms.solvers.compilers.affine import Reader
from powerforms.solvers.compilers.linear_rules import bounds_of

_ROUNDING = 1e-12


def copper_plate_bound(model: Model) -> float:
    """Return a lower bound on a linear objective, or minus infinity if the objective is not linear.

    In each passive state, c Σ pg ≥ c Σ load, where c ≥ 0 is the lowest price of its generators. The rest of the
    objective is bounded by the limits of its variables. For losses this gives 0.
    """
    if not model.objective.is_affine():
        return -np.inf
    read = Reader()
    matrix, constant = read.rows(model.objective)
    prices = matrix.toarray().ravel()
    terms = [float(constant.sum())]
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
    """Return whether the grid is passive at every tap and shunt step.

    A ratio or a phase shift does not affect passivity, but a step may change resistances.
    """
    for table in grid.adjustable.tables if grid.adjustable else ():
        if table.ratio is None and (table.change[0].real - table.change[0, 0].real).min() < 0:
            return False
    if not (adjustable := grid.adjustable) or not adjustable.tables:
        return _is_passive(grid.posed)
    steps = range(max(len(table.moves) for table in adjustable.tables))
    return all(_is_passive(adjustable.setting(adjustable.lower + step).on(grid.posed)) for step in steps)


def _is_passive(network: Network) -> bool:
    """Return whether all shunt conductances are nonnegative and all branches are passive.

    A branch is passive if the Hermitian part of its admittance matrix is positive semidefinite.
    """
    branches = network.branches
    near, far, mutual = branches.y_ff.real, branches.y_tt.real, abs(branches.y_ft + branches.y_tf.conj()) / 2
    least = np.minimum((near + far) / 2 - np.hypot((near - far) / 2, mutual), network.idle.real.min(axis=0))
    return bool((least >= -_ROUNDING * abs(branches.y_ft)).all() and (network.buses.shunt.real >= 0).all())
