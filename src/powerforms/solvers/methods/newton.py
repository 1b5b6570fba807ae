"""A small interior-point method for smooth models, on one symbolic factorisation.

A plan search makes thousands of solves that differ in a few bounds. Ipopt analyses its linear system anew for each,
factorises it several times as slowly, and cannot give up on a solve that is clearly too expensive. This method has no
line search and no restoration phase, so a failure proves nothing.
"""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.solvers.methods.kkt import KKT
from powerforms.solvers.program import Result

_PUSH = 0.05  # how far a warm start is moved off its bounds
_CENTRING = 3e-3  # the least product of slack and multiplier at the start, in units of the largest marginal cost
_TOLERANCE = 1e-7
_CREEPING, _PATIENCE = 1e-5, 5  # a solve creeps if it goes on for so many steps after its gap is this small
_CLOSE, _BROKEN = 1e-4, 1e-2  # the duality gap, as a share, and the excess of a row that will stay broken
_PROMISING = 0.03  # a point this much under the cutoff is followed, as its duals overshoot on a long way,
_RUNAWAY = 0.1  # unless it is no cheaper than the start, and they go on rising beyond this much over the cutoff
_HASTY_GAP = 0.2  # the share of the duality gap that the Lagrangian seldom falls by, after the first steps
_ROUGH, _ROUGHLY_MET = 0.02, 1e-2  # of the distance from the best value, and the residual that goes with it
_MAX_ITERATIONS, _MAX_FROM_COLD = 40, 100
_JAM_STEPS, _JAMMED = 10, 0.7  # a solve is jammed if so many steps leave this share of its infeasibility
_FAR, _APPROACHES = 3.0, 10  # it then gets at most so many steps to come within this of each equation
_SHORT, _MOST_SHORT = 0.1, 2  # after so many steps cut to this share, a lack of curvature may be the cause
_LEAST_CURVATURE, _MUCH_CURVATURE = 1e-4, 1e-2  # with much of it added, the duality gap must close slowly
_FLAT_GAP, _FLAT_STEPS = 1e-6, 8  # a solve that goes on for so many steps within this gap is in a flat valley,
_VALLEY_STEPS = 90, 40  # and gets so many to reach its floor, and then to settle wherever it is
_VALLEY_CURVATURE, _VALLEY_GAP = 1e-7, 10  # there: the least that is added, and the gap for each unit of dual residual
_VALLEY_DEPTH = 1e-3  # of the cost: what falls by more is a slope, and may have no end
_LEVEL, _DAMPING = (1e-5, 1e-3), (1e-3, 10.0)  # the dual residual that counts as level in each, and the damping


@attrs.frozen(eq=False)
class SoftRows:
    """A few dense rows `matrix @ x[columns] ≤ limit` beside the compiled ones, violated at `penalty` a unit.

    Where they stand for nonlinear constraints, |curvature_factor @ (x[columns] - centre)|² / 2 adds that curvature to
    the Lagrangian. It is not part of the value.
    """

    columns: Array
    matrix: Array
    limit: Array
    penalty: float
    curvature_factor: Array
    centre: Array
    proximal: Array | float = 0.0  # likewise adds proximal @ (x[columns] - centre)² / 2
    accuracy: float = 0.0  # a duality gap that is small enough, however small the value


_NO_ROWS = SoftRows(np.arange(0), np.zeros((0, 0)), np.zeros(0), 0.0, np.zeros((0, 0)), np.zeros(0))


def solve(
    kkt: KKT,
    bounds: tuple[Array, Array],
    warm: Result,
    clock: Clock,
    *,
    omitted: Array,
    cutoff: float = np.inf,
    convexify: bool = False,
    soft: SoftRows = _NO_ROWS,
    best: float | None = None,
) -> Result:
    """Solve from the start `warm`, and return a local optimum, or a result without a point if it gives up.

    From the second step, the solve gives up if the Lagrangian less the duality gap is above `cutoff`.


    The rows where `omitted` is true are left out. `convexify` adds curvature where the model lacks it, as with
    relaxed integers, and settles for a rough answer. The duals of the `soft` rows follow those of the others.

    `best` is the least value known, from a search that can afford to miss a gain. The solve then gives up sooner, and
    the further it ends above that value, the rougher its answer.
    """
    with np.errstate(all="ignore"):
        iterate, creeping, floor = _Iterate(kkt, *bounds, warm, omitted, soft), 0, np.inf
        for steps in range(_MAX_ITERATIONS + 20 * bool(len(soft.limit))):
            iterate.measure()
            duality_gap, size = iterate.duality_gap, max(abs(kkt.value) + iterate.paid, 1e-2)
            size = max(size, soft.accuracy / kkt.scale / _TOLERANCE)
            infeasibility, largest = iterate.infeasibility, abs(kkt.y).max(initial=1)
            # A step towards an optimum need not be one, but it must be feasible. Damping ends a solve that creeps.
            creeping += (bool(len(soft.limit)) or not convexify) and (creeping > 0 or duality_gap < _CREEPING * size)
            stationary = abs(iterate.dual_residual).max() < 1e-4 * largest or creeping > _PATIENCE
            if creeping > _PATIENCE:
                iterate.curvature = min(40 * max(iterate.curvature, _LEAST_CURVATURE), 1e3 * largest)
            if stationary and infeasibility < _TOLERANCE and duality_gap < _TOLERANCE * size:
                return iterate.result()
            lagrangian = iterate.lagrangian()
            doubt = duality_gap + abs(lagrangian - kkt.value)
            if best is not None and infeasibility < _ROUGHLY_MET and doubt < _ROUGH * (lagrangian - best / kkt.scale):
                return attrs.evolve(iterate.result(), value=lagrangian * kkt.scale)
            share = _HASTY_GAP if best is not None and steps > 2 else 1
            before, floor = floor, (lagrangian - share * duality_gap) * kkt.scale
            runs_away = steps > 2 and floor > max(before, cutoff + _RUNAWAY * abs(cutoff))
            goal = min(cutoff, warm.value) if runs_away else cutoff
            is_promising = kkt.value * kkt.scale < goal - _PROMISING * abs(goal) and not len(soft.limit)
            if steps >= 2 and floor > cutoff and not is_promising:
                return Result(estimate=floor, last=iterate.result())
            if not np.isfinite(duality_gap + infeasibility) or clock.expired:
                return Result()
            if largest > 1e9:
                return Result(last=iterate.result())
            iterate.advance(0.1 * _TOLERANCE * size, convexify)
    rough = infeasibility < (_TOLERANCE if len(soft.limit) else 1) and largest < 1e4
    return iterate.result() if convexify and rough else Result(last=iterate.result())


def local_optimum(
    kkt: KKT,
    bounds: tuple[Array, Array],
    start: Result,
    clock: Clock,
    omitted: Array,
    watched: Array | None = None,
    may_restart: bool = True,
) -> Result:
    """Return a local optimum to more digits than `solve`, and with the curvature of a minimum.

    `start` may be a point without duals. The solve gives up, and returns its `last` point, if it approaches one that
    violates an omitted row at `watched`. If its first steps make no progress, it `may_restart` from a point that is
    nearer to satisfying the equations.
    """
    with np.errstate(all="ignore"):
        iterate, flat_steps = _Iterate(kkt, *bounds, start, omitted, _NO_ROWS), 0
        for steps in range(_MAX_FROM_COLD):
            iterate.measure()
            if not steps:
                at_first = iterate.infeasibility
            elif steps == _JAM_STEPS and may_restart and iterate.infeasibility > max(_JAMMED * at_first, _FAR):
                nearer = _nearer_to_equations(kkt, *bounds, start, omitted)
                return local_optimum(kkt, bounds, nearer, clock, omitted, watched, may_restart=False)
            if iterate.is_optimum:
                return iterate.result()
            if iterate.has_diverged or clock.expired:
                break
            duality_gap, size, infeasibility = iterate.duality_gap, iterate.size, iterate.infeasibility
            is_close = duality_gap < _CLOSE * size and infeasibility < _BROKEN
            if watched is not None and is_close and kkt.g[watched].max(initial=0) > _BROKEN:
                return Result(last=iterate.result())
            flat_steps = flat_steps + 1 if duality_gap < _FLAT_GAP * size and infeasibility < _FAR else 0
            if flat_steps > _FLAT_STEPS:
                return _along_valley(iterate, clock)
            creeping = (
                steps > 0.6 * _MAX_FROM_COLD and duality_gap < 1e-5 * size and iterate.curvature < _MUCH_CURVATURE
            )
            iterate.advance(1e-10 * size, convexify=not creeping)
    return Result()


def _along_valley(iterate: "_Iterate", clock: Clock) -> Result:
    """Continue a solve where the cost hardly changes along a curve, as when taps let a whole voltage level float.

    The usual added curvature would make the steps crawl, and a closed duality gap would stop each at a bound. On the
    level floor, the barrier alone pulls the point along, and each step leaves the curve. Damping ends that.
    """
    iterate.least_curvature, damping, before = _VALLEY_CURVATURE, 0.0, np.inf
    floor = iterate.kkt.value - _VALLEY_DEPTH * iterate.size
    for level in np.repeat(_LEVEL, _VALLEY_STEPS):
        gap, size, residual, infeasibility = (
            iterate.duality_gap,
            iterate.size,
            iterate.dual_error,
            iterate.infeasibility,
        )
        if residual > level:
            damping = 0.0
        elif (gap < 1e-8 * size or level > _LEVEL[0]) and infeasibility > 0.1 * before:
            damping = float(np.clip(2 * damping, *_DAMPING))
        is_bent, before = iterate.curvature > 0 and not damping, infeasibility
        iterate.advance(max(1e-10 * size, min(gap, _VALLEY_GAP * residual) * is_bent), convexify=True, damping=damping)
        iterate.measure()
        is_level = damping and iterate.dual_error < level and iterate.kkt.value > floor
        if iterate.is_optimum or (is_level and iterate.is_settled):
            return iterate.result()
        if iterate.has_diverged or clock.expired:
            break
    return Result()


def _nearer_to_equations(kkt: KKT, lower: Array, upper: Array, start: Result, omitted: Array) -> Result:
    """Return a start that is nearer to satisfying the equations, by Levenberg-Marquardt steps within the bounds.

    Across a tiny impedance, a flat start may stand for a flow of hundreds per unit. Newton steps from there are so
    long that the bounds cut each to nothing.
    """
    assert start.x is not None
    fixed, skipped, push = lower == upper, omitted | ~kkt.equal, _PUSH * np.minimum(1, upper - lower)
    low, high = lower + push, upper - push
    kkt.hold(fixed, skipped)
    kkt.x[:], kkt.y[:] = start.x.clip(low, high), 0
    best, least = start, np.inf
    for _ in range(_APPROACHES):
        kkt.evaluate()
        missed = np.where(skipped, 0, kkt.g)
        if (worst := abs(missed).max(initial=0)) < least:
            best, least = Result(kkt.x.copy()), worst
        if not _FAR < worst < 3 * least:
            break
        room = np.minimum(kkt.x - low, high - kkt.x) + push / 10
        kkt.factorise(np.r_[np.where(fixed, 1, 1 + 1 / room**2), -np.ones(len(missed))], 0.0)
        kkt.border(_NO_ROWS.columns, _NO_ROWS.matrix, _NO_ROWS.limit)
        step = kkt.solve(np.r_[np.zeros(len(low)), -missed], refine=False)
        kkt.x[:] = (kkt.x + step[: len(low)]).clip(low, high)
    return best


class _Iterate:
    """The primal and dual iterate of the interior-point method.

    Each finite bound, inequality, soft row and violation of a soft row has a slack and a multiplier, in that order,
    both kept positive. The multipliers of a soft row and of its violation add up to the penalty.
    """

    def __init__(self, kkt: KKT, lower: Array, upper: Array, warm: Result, omitted: Array, soft: SoftRows) -> None:
        assert warm.x is not None
        self.kkt, self.fixed, self.omitted, self.loose = (
            kkt,
            lower == upper,
            omitted,
            np.flatnonzero(~kkt.equal & ~omitted),
        )
        below, above = (np.flatnonzero(np.isfinite(side) & ~self.fixed) for side in (lower, upper))
        self.bounded, self.side = np.r_[below, above], np.r_[np.ones(len(below)), -np.ones(len(above))]
        self.soft, self.penalty, self.curvature = soft, soft.penalty / kkt.scale, 0.0
        self.curvature_factor, self.proximal = soft.curvature_factor / np.sqrt(kkt.scale), soft.proximal / kkt.scale
        self.moving = np.vstack([soft.matrix, self.curvature_factor]) * ~self.fixed[soft.columns]
        ends = np.cumsum([0, len(self.bounded), len(self.loose), len(soft.limit), len(soft.limit)])
        self.at_bounds, self.at_rows, self.at_soft, self.at_miss = map(slice, ends[:-1], ends[1:])
        self.least_curvature = _LEAST_CURVATURE
        self.short_steps = 0  # in a row
        kkt.hold(self.fixed, omitted)
        push = _PUSH * np.minimum(1, upper - lower)
        duals = np.zeros(len(omitted)) if warm.duals is None else warm.duals / kkt.scale
        kkt.x[:], kkt.y[:] = np.clip(warm.x, lower + push, upper - push), ~omitted * duals[: len(omitted)]
        kkt.evaluate()
        to_bound = self.side * (kkt.x[self.bounded] - np.r_[lower[below], upper[above]])
        self.slack = np.r_[to_bound, np.maximum(-kkt.g[self.loose], _PUSH)]
        of_soft = np.zeros(len(soft.limit)) + (
            duals[len(omitted) :] if len(duals) == len(omitted) + len(soft.limit) else 0
        )
        # Rows that are missed at their full penalty pull far harder than the objective, and all else must match that.
        pull = abs(of_soft * (of_soft > self.penalty / 20) @ self.moving[: len(of_soft)]).max(initial=0)
        centring = _CENTRING * max(1.0, pull / 10)
        if warm.reduced is None:
            self.multiplier = 1 / np.maximum(self.slack, 1)
        else:
            known = np.r_[self.side * warm.reduced[self.bounded] / kkt.scale, kkt.y[self.loose]]
            self.multiplier = np.maximum(known, centring / np.maximum(self.slack, 0.1))
        kkt.y[self.loose] = self.multiplier[self.at_rows]
        if len(soft.limit):
            room = soft.limit - soft.matrix @ kkt.x[soft.columns]
            multiplier = np.maximum(of_soft, centring / np.maximum(room, 0.1)).clip(max=0.9 * self.penalty)
            miss = multiplier * np.maximum(room, _PUSH) / (self.penalty - multiplier)
            miss = np.where(multiplier > self.penalty / 20, np.maximum(miss, -room), miss)
            self.slack = np.r_[self.slack, np.maximum(room, _PUSH), miss]
            self.multiplier = np.r_[self.multiplier, multiplier, self.penalty - multiplier]

    def result(self) -> Result:
        kkt, soft = self.kkt, self.soft
        missed = np.maximum(soft.matrix @ kkt.x[soft.columns] - soft.limit, 0)
        return Result(
            kkt.x.copy(),
            kkt.value * kkt.scale,
            duals=np.r_[kkt.y, self.multiplier[self.at_soft]] * kkt.scale,
            reduced=self._gradient() * kkt.scale,
            missed=missed.sum(),
        )

    @property
    def paid(self) -> float:
        """The penalty for the soft rows that are violated."""
        return self.penalty * self.slack[self.at_miss].sum()

    @property
    def duality_gap(self) -> float:
        return self.slack @ self.multiplier

    @property
    def size(self) -> float:
        return max(abs(self.kkt.value), 1e-2)

    @property
    def infeasibility(self) -> float:
        return abs(self.residual).max(initial=0)

    @property
    def dual_error(self) -> float:
        return abs(self.dual_residual).max() / abs(self.kkt.y).max(initial=1)

    @property
    def is_settled(self) -> bool:
        return self.infeasibility < 1e-8 and self.duality_gap < 1e-9 * self.size

    @property
    def is_optimum(self) -> bool:
        return self.is_settled and self.dual_error < 1e-6

    @property
    def has_diverged(self) -> bool:
        largest = max(abs(self.kkt.y).max(initial=0), abs(self.kkt.x).max())
        return not np.isfinite(self.duality_gap + self.infeasibility) or largest > 1e6

    def lagrangian(self) -> float:
        multipliers = np.concatenate([self.kkt.y, self.multiplier[self.at_soft]])
        return self.kkt.value + self.paid + multipliers @ self.residual

    def measure(self) -> None:
        kkt, soft, slack = self.kkt, self.soft, self.slack
        kkt.evaluate()
        self.dual_residual = ~self.fixed * (
            self._gradient() - self._by_column(self.side * self.multiplier[self.at_bounds])
        )
        beyond = soft.matrix @ kkt.x[soft.columns] - soft.limit + slack[self.at_soft] - slack[self.at_miss]
        self.residual = np.concatenate([~self.omitted * kkt.g, beyond])
        self.residual[self.loose] += slack[self.at_rows]

    def advance(self, least_gap: float, convexify: bool, damping: float = 0.0) -> None:
        """Take one step of Mehrotra's predictor-corrector method."""
        kkt, slack, multiplier, columns = self.kkt, self.slack, self.multiplier, len(self.fixed)
        ratio = slack / multiplier
        diagonal = np.concatenate([self._by_column(1 / ratio[self.at_bounds]) + self.fixed, -1.0 * self.omitted])
        diagonal[self.soft.columns] += self.proximal
        diagonal[columns + self.loose] = -ratio[self.at_rows]
        self.curvature = max(self.curvature / 4 if self.curvature > self.least_curvature / 30 else 0.0, damping)
        kkt.factorise(diagonal, self.curvature)
        while (convexify or self.short_steps >= _MOST_SHORT) and self.curvature < 1e6 and not kkt.is_convex():
            self.curvature = max(6 * self.curvature, self.least_curvature)
            kkt.factorise(diagonal, self.curvature)
        softness = np.concatenate([ratio[self.at_soft] + ratio[self.at_miss], np.ones(len(self.curvature_factor))])
        kkt.border(self.soft.columns, self.moving, softness)
        _, d_slack, d_multiplier = self._direction(-slack * multiplier, refine=False)
        forward, backward, now = _room(slack, d_slack), _room(multiplier, d_multiplier), slack @ multiplier
        reached = (slack + forward * d_slack) @ (multiplier + backward * d_multiplier)
        centre = max(
            np.clip(
                (reached / now) ** 2,
                0.6 * (self.curvature > max(_MUCH_CURVATURE, damping) and now > 1e3 * least_gap),
                0.5 + 0.3 * convexify,
            )
            * now,
            least_gap,
        ) / max(len(slack), 1)
        step, d_slack, d_multiplier = self._direction(
            centre - slack * multiplier - forward * backward * d_slack * d_multiplier, refine=True
        )
        forward, backward = 0.995 * _room(slack, d_slack), 0.995 * _room(multiplier, d_multiplier)
        self.short_steps = self.short_steps + 1 if forward < _SHORT else 0
        kkt.x += forward * step[:columns]
        kkt.y += backward * step[columns : columns + len(kkt.y)]
        slack += forward * d_slack
        multiplier += backward * d_multiplier

    def _direction(self, target: Array, refine: bool) -> tuple[Array, Array, Array]:
        """Return the steps in (x, y), slacks and multipliers that change each slack · multiplier by `target`."""
        slack, multiplier, bounds, rows = self.slack, self.multiplier, self.at_bounds, len(self.fixed) + self.loose
        size, shift = len(self.fixed) + len(self.omitted), target / multiplier
        pull = self._by_column(self.side * target[bounds] / slack[bounds])
        right = np.concatenate([pull - self.dual_residual, -self.residual])
        right[rows] -= shift[self.at_rows]
        right[size:] -= shift[self.at_soft] - shift[self.at_miss]
        step = self.kkt.solve(np.concatenate([right, np.zeros(len(self.curvature_factor))]), refine)[: len(right)]
        moved, changed = self.side * step[self.bounded], np.concatenate([step[rows], step[size:], -step[size:]])
        others = slice(bounds.stop, None)
        d_slack = np.concatenate([moved, shift[others] - slack[others] * changed / multiplier[others]])
        return step, d_slack, np.concatenate([(target[bounds] - multiplier[bounds] * moved) / slack[bounds], changed])

    def _gradient(self) -> Array:
        """Return the gradient of the Lagrangian, including the terms of the soft rows."""
        if not len(self.soft.limit):
            return self.kkt.gradient
        gradient = self.kkt.gradient.copy()
        moved = self.kkt.x[self.soft.columns] - self.soft.centre
        gradient[self.soft.columns] += self.multiplier[self.at_soft] @ self.soft.matrix
        gradient[self.soft.columns] += (self.curvature_factor @ moved) @ self.curvature_factor + self.proximal * moved
        return gradient

    def _by_column(self, values: Array) -> Array:
        return np.bincount(self.bounded, values, len(self.fixed))


def _room(values: Array, change: Array) -> float:
    """Return the longest step, up to 1, that keeps the values from going negative."""
    return 1 / max(1.0, (-change / values).max(initial=0))
