"""Find the group of constraints that keeps a partly known point out of a conic model.

The known columns are fixed, and the others may take any values within their bounds. The constraints are then relaxed
by a common slack, which is minimised. The point is cut off only if the dual bound proves that some slack is needed.
"""

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, reduce_by
from powerforms.runtime.clock import Clock
from powerforms.solvers import workspace
from powerforms.solvers.compilers.conic import Cones, Conic, triangle, unpack
from powerforms.solvers.methods import branching
from powerforms.solvers.program import Result

_PASSES = 6  # in search of implied values
_GAP = 1e-4  # of the integer solve, whose objective is 1 plus the slack in units of 1000 tolerances


class Undecided(Exception):
    """The solver has neither completed the point nor proven that it is cut off."""


@attrs.frozen(eq=False)
class Verdict:
    """The finding on whether a point belongs to a model, with the group of constraints that cuts it off."""

    group: int | None  # the one that cuts the point off, or None if it is a point of the model
    miss: float = 0.0  # relative to the largest coefficient of the constraint, if that is above 1
    x: Array | None = None  # the completed point, if no group cuts it off


def least_miss(conic: Conic, known: Array, group: Array, tolerance: float, clock: Clock, integer: bool) -> Verdict:
    """Judge the point that has the values `known`, with NaN at the free columns. `group` numbers each row's group.

    The free integer columns count as continuous unless `integer` is set.
    """
    # Fixing all that the point implies makes the solve far quicker. But those values carry rounding errors, so a miss
    # counts only if it remains without them.
    for fixed in (_with_implied_values(conic, known, tolerance), known):
        relaxed = _Relaxed(conic, fixed, tolerance)
        misses = relaxed.misses_of_fixed_cones()
        if misses.max(initial=0) > tolerance:
            if fixed is known:
                return Verdict(int(group[relaxed.first_row[misses.argmax()]]), float(misses.max()))
            continue
        common = relaxed.with_slacks(np.zeros(len(group), int), 1)
        result, needs_integers = _solved(common, tolerance, clock, integer=False), False
        if result.bound <= tolerance and integer and len(common.integers):
            result, needs_integers = _solved(common, tolerance, clock, integer=True), True
        if result.x is not None and result.bound <= tolerance and result.value <= 10 * tolerance:
            x = fixed.copy()
            x[relaxed.free] = result.x[: len(relaxed.free)]
            return Verdict(None, x=x)
    if result.bound > tolerance:
        return _group_at_fault(relaxed, group, result, tolerance, clock, needs_integers)
    raise Undecided


def _with_implied_values(conic: Conic, known: Array, tolerance: float) -> Array:
    """Return `known` with the further values that the linear rows imply.

    A column is fixed if the rows in which it is the only free one leave it almost no range.
    """
    equalities, linear = conic.cones.zero, conic.cones.zero + conic.cones.nonneg
    matrix, known = conic.a[:linear], known.copy()
    for _ in range(_PASSES):
        free = np.flatnonzero(np.isnan(known))
        entries = sp.csr_array(matrix[:, free])
        rows = np.flatnonzero(np.diff(entries.indptr) == 1)
        column, factor = entries.indices[entries.indptr[rows]], entries.data[entries.indptr[rows]]
        limit = (conic.b[:linear] - matrix @ np.nan_to_num(known))[rows] / factor
        is_equality = rows < equalities
        caps, floors = is_equality | (factor > 0), is_equality | (factor < 0)
        upper = np.minimum(conic.upper[free], reduce_by(np.minimum, column[caps], limit[caps], len(free), np.inf))
        lower = np.maximum(conic.lower[free], reduce_by(np.maximum, column[floors], limit[floors], len(free), -np.inf))
        at = np.flatnonzero(abs(upper - lower) <= tolerance / 10)
        values = (lower[at] + upper[at]) / 2
        is_usable = ~np.isin(free[at], conic.integers) | (abs(values - values.round()) <= tolerance)
        if not is_usable.any():
            break
        known[free[at[is_usable]]] = values[is_usable]
    return known


def _group_at_fault(
    relaxed: "_Relaxed", group: Array, common: Result, tolerance: float, clock: Clock, integer: bool
) -> Verdict:
    """Return the latest group whose relaxation alone admits the point, or else the one that is violated most.

    Where several groups share a free variable, any of them could be relaxed. The latest is the likeliest to be new.
    """
    count = int(group.max()) + 1
    separate, free = relaxed.with_slacks(group, count), len(relaxed.free)
    together = _solved(separate, tolerance, Clock(max(clock.left, 1)), integer)
    for number in np.unique(group[relaxed.is_open[relaxed.cone]])[::-1].tolist():
        if clock.expired:
            break
        upper = separate.upper.copy()
        upper[free:] = np.where(np.arange(count) == number, np.inf, tolerance / 10)
        alone = _solved(attrs.evolve(separate, upper=upper), tolerance, clock, integer)
        if alone.x is not None:
            return Verdict(number, alone.value)
    if together.x is not None:
        return Verdict(int(together.x[free:].argmax()), float(together.x[free:].max()))
    return Verdict(count - 1, common.bound)


def _solved(conic: Conic, tolerance: float, clock: Clock, integer: bool) -> Result:
    if not integer:
        return workspace.solve(conic, seconds=clock.left)
    # Branching ends at a relative gap, which an optimum of zero would never reach.
    unit = 1000 * tolerance
    found = branching.solve(attrs.evolve(conic, c=conic.c / unit, offset=1.0), clock.left, _GAP, Result())
    return attrs.evolve(found, value=unit * (found.value - 1), bound=unit * (found.bound - 1))


class _Relaxed:
    """The model in its free columns. Each linear row counts as a cone of its own."""

    def __init__(self, conic: Conic, known: Array, tolerance: float) -> None:
        self._conic, self._tolerance, cones = conic, tolerance, conic.cones
        self.free = np.flatnonzero(np.isnan(known))
        self._matrix = sp.csr_array(conic.a[:, self.free])
        self._room = conic.b - conic.a @ np.nan_to_num(known)
        linear = cones.zero + cones.nonneg
        sizes = np.r_[np.ones(linear, int), cones.soc, cones.psd * (cones.psd + 1) // 2].astype(int)
        self.cone = np.repeat(np.arange(len(sizes)), sizes)  # per row
        self.first_row = np.cumsum(sizes) - sizes
        self.is_open = np.bincount(self.cone, np.diff(self._matrix.indptr), len(sizes)) > 0  # it has a free column
        entries = conic.a.tocoo()
        self._scale = reduce_by(np.maximum, self.cone[entries.row], abs(entries.data), len(sizes), 1.0)
        self._interior = np.zeros(len(self.cone))  # a direction in which each cone's rows move inwards
        self._interior[self.first_row] = 1
        for rows in cones.psd_rows:
            row, column, _ = triangle(rows.shape[1])
            self._interior[rows[:, row == column]] = 1

    def misses_of_fixed_cones(self) -> Array:
        """Return by how much the point lies outside each cone that has no free column."""
        cones, room = self._conic.cones, self._room
        misses = -room[self.first_row]
        misses[: cones.zero] = abs(room[: cones.zero])
        for rows in cones.soc_rows:
            misses[self.cone[rows[:, 0]]] += np.linalg.norm(room[rows[:, 1:]], axis=1)
        for rows in cones.psd_rows:
            misses[self.cone[rows[:, 0]]] = -np.linalg.eigvalsh(unpack(room[rows]))[:, 0]
        return np.where(self.is_open, 0, misses / self._scale)

    def with_slacks(self, slack: Array, count: int) -> Conic:
        """Return the model of the other cones that minimises the sum of the slacks. `slack` names each row's."""
        conic, cones = self._conic, self._conic.cones
        kept = np.flatnonzero(self.is_open[self.cone])
        equalities = kept[kept < cones.zero]  # each becomes two inequalities
        rows, sign = np.r_[equalities, kept], np.r_[-np.ones(len(equalities)), np.ones(len(kept))]
        weight = sign / self._scale[self.cone[rows]]
        slacks = sp.csr_array((-self._interior[rows], (np.arange(len(rows)), slack[rows])), (len(rows), count))
        matrix = sp.hstack([sp.diags_array(weight) @ self._matrix[rows], slacks], format="csr")
        matrix.eliminate_zeros()
        linear, first_psd = cones.zero + cones.nonneg, cones.zero + cones.nonneg + len(cones.soc)
        is_integer = np.isin(self.free, conic.integers)
        margin = self._tolerance * ~is_integer
        return Conic(
            c=np.r_[np.zeros(len(self.free)), np.ones(count)],
            offset=0.0,
            a=matrix,
            b=weight * self._room[rows],
            cones=Cones(
                0,
                int((rows < linear).sum()),
                cones.soc[self.is_open[linear:first_psd]],
                cones.psd[self.is_open[first_psd:]],
            ),
            lower=np.r_[conic.lower[self.free] - margin, np.zeros(count)],
            upper=np.r_[conic.upper[self.free] + margin, np.full(count, np.inf)],
            integers=np.flatnonzero(is_integer),
            columns={},
            rows={},
        )
