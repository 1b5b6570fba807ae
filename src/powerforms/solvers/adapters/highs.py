"""Integer models on HiGHS: directly when linear, and by outer approximation of the cones otherwise."""

from typing import Any

import attrs
import highspy
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.runtime import work
from powerforms.runtime.clock import Clock
from powerforms.solvers import workspace
from powerforms.solvers.compilers.conic import Conic, triangle, unpack
from powerforms.solvers.methods.branching import at_integers
from powerforms.solvers.program import Result, Tuning

_ITERATIONS_PER_NODE = 30
_NONZEROS_PER_ROOT_ITERATION = 10  # a round of cuts, with its share of the heuristics


def linear_program(
    cost: Array, matrix: sp.sparray, rows: tuple[Array, Array], columns: tuple[Array, Array]
) -> highspy.Highs:
    """Return a silent HiGHS solver for min cost @ x, with `matrix @ x` within `rows` and x within `columns`."""
    solver = highspy.Highs()
    solver.setOptionValue("output_flag", False)
    solver.addVars(len(cost), *columns)
    solver.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
    _add_rows(solver, sp.csr_array(matrix), *rows)
    return solver


def solve(conic: Conic, seconds: float, gap: float, start: Result) -> Result:
    """Alternate between the linear integer model and the conic model at its integer values, which gives cuts."""
    clock, linear = Clock(seconds), conic.cones.zero + conic.cones.nonneg
    floor = np.where(np.arange(linear) < conic.cones.zero, conic.b[:linear], -np.inf)
    solver = linear_program(conic.c, conic.a[:linear], (floor, conic.b[:linear]), conic.box)
    solver.changeObjectiveOffset(conic.offset)
    solver.changeColsIntegrality(
        len(conic.integers), conic.integers.astype(np.int32), np.ones(len(conic.integers), np.uint8)
    )
    watch = _Watch(solver, clock, conic.a.nnz)
    tuning, conic = conic.tuning, attrs.evolve(conic, tuning=Tuning())  # the options are not Clarabel's
    solver.setOptionValue("mip_rel_gap", gap / 2)
    for name, value in {"output_flag": tuning.verbose, **tuning.options}.items():
        if solver.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise InputError(f"highs has no option {name} that takes {value!r}")
    root = workspace.solve(conic, seconds=clock.left)
    if root.unbounded:
        return root
    best, bound = start, root.bound
    for result in (root, start):
        _add_cuts(solver, conic, result.duals)
    while not clock.expired and bound < best.value - gap * abs(min(best.value, 1e300)):
        solver.setOptionValue("time_limit", min(clock.wall_seconds_left, tuning.options.get("time_limit", np.inf)))
        if best.x is not None:
            solver.setSolution(len(best.x), np.arange(len(best.x), dtype=np.int32), best.x)
        watch.run()
        if solver.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
            return attrs.evolve(best, bound=bound if best.x is not None else np.inf)
        status, info = solver.getModelStatus(), solver.getInfo()
        if len(conic.integers) and status.name in ("kOptimal", "kTimeLimit", "kInterrupt"):
            bound = max(bound, info.mip_dual_bound)  # of a continuous model it holds no value
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            break
        x = np.array(solver.getSolution().col_value)
        fixed = at_integers(conic, x[conic.integers], max(clock.left, 1))
        best = min(best, fixed, key=lambda result: result.value)
        _add_cuts(solver, conic, fixed.duals)
        if not _add_cuts(solver, conic, _separating_duals(conic, x)):
            break
    return attrs.evolve(best, bound=min(bound, best.value))


class _Watch:
    """A wrapper that runs HiGHS, charges its work, and interrupts it when the clock runs out.

    In branch and bound, HiGHS reports its simplex iterations only at the end. Until then they are estimated from the
    nodes, and from the rounds of cuts at the root.
    """

    def __init__(self, solver: highspy.Highs, clock: Clock, nonzeros: int) -> None:
        self._solver, self._clock, self._nonzeros = solver, clock, nonzeros
        self._charged = self._nodes = 0  # simplex iterations and nodes of the current run
        solver.cbMipInterrupt.subscribe(self._in_branch_and_bound)
        if clock.counts_work:
            solver.cbSimplexInterrupt.subscribe(self._in_simplex)

    def run(self) -> None:
        """Solve the model as it is now."""
        self._charged = self._nodes = 0
        work.LINEAR_PROGRAM.charge(self._nonzeros)
        _run(self._solver)
        self._charge(self._solver.getInfo().simplex_iteration_count - self._charged)

    def _in_branch_and_bound(self, event: Any) -> None:
        nodes = event.data_out.mip_node_count
        if nodes:
            self._charge(_ITERATIONS_PER_NODE * (nodes - self._nodes))
        else:
            self._charge(self._nonzeros // _NONZEROS_PER_ROOT_ITERATION)
        self._nodes = nodes
        event.interrupt(self._clock.expired)

    def _in_simplex(self, event: Any) -> None:
        self._charge(event.data_out.simplex_iteration_count - self._charged)
        event.interrupt(self._clock.expired)

    def _charge(self, iterations: int) -> None:
        if iterations > 0:
            work.SIMPLEX_ITERATION.charge(self._nonzeros, steps=iterations)
            self._charged += iterations


def _run(solver: highspy.Highs) -> None:
    """Run HiGHS, and run it again after resetting its threads if it did not start.

    HiGHS keeps one pool of threads between solves, and does not start if it is asked for another number of them.
    """
    if solver.run() == highspy.HighsStatus.kError and solver.getModelStatus() == highspy.HighsModelStatus.kNotset:
        highspy.Highs.resetGlobalScheduler(True)
        solver.run()


def _add_rows(solver: highspy.Highs, matrix: sp.csr_array, lower: Array, upper: Array) -> None:
    starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
    solver.addRows(len(lower), lower, upper, matrix.nnz, starts, columns, matrix.data)


def _add_cuts(solver: highspy.Highs, conic: Conic, duals: Array | None) -> int:
    """Add the valid row d @ (b - a x) ≥ 0 for each cone's part d of a dual point, and return how many were added."""
    added = 0
    for rows in (*conic.cones.soc_rows, *conic.cones.psd_rows) if duals is not None else ():
        assert duals is not None
        length = np.linalg.norm(duals[rows], axis=1)
        used = length > 1e-9 * abs(duals).max()
        layout = (
            (duals[rows[used]] / length[used, None]).ravel(),
            rows[used].ravel(),
            np.arange(used.sum() + 1) * rows.shape[1],
        )
        weights = sp.csr_array(layout, shape=(used.sum(), len(duals)))
        _add_rows(solver, weights @ conic.a, np.full(used.sum(), -np.inf), weights @ conic.b)
        added += used.sum()
    return added


def _separating_duals(conic: Conic, x: Array) -> Array:
    """Return a dual point that is nonzero on the cones that x violates, and whose cuts separate x."""
    slack, duals = conic.b - conic.a @ x, np.zeros(len(conic.b))
    for rows in conic.cones.soc_rows:
        length = np.linalg.norm(slack[rows[:, 1:]], axis=1)
        out = (length - slack[rows[:, 0]] > 1e-6) & (length > 0)
        duals[rows[out]] = np.c_[np.ones(out.sum()), -slack[rows[out, 1:]] / length[out, None]]
    for rows in conic.cones.psd_rows:
        values, vectors = np.linalg.eigh(unpack(slack[rows]))
        row, column, scale = triangle(rows.shape[1])
        duals[rows] = (values[:, :1] < -1e-6) * vectors[:, row, 0] * vectors[:, column, 0] * scale
    return duals
