"""A small interior-point method for trying many neighbours of a known solution.

A plan search makes thousands of solves that differ in a few bounds. Ipopt analyses its linear system anew for each,
and cannot give up on one that is plainly too dear. This method keeps one symbolic factorisation and stops early. It
has no line search and no restoration phase, so a failure proves nothing, and Ipopt remains the solver of record.
"""

import numpy as np

from powerforms.arrays import Array
from powerforms.clock import Clock
from powerforms.solvers.kkt import KKT
from powerforms.solvers.program import Result

_PUSH = 0.05  # how far a warm start is moved off its bounds
_CENTRING = 3e-3  # the least product of gap and price at the start, in units of the largest marginal cost
_TOLERANCE = 1e-7
_MAX_ITERATIONS = 40


def solve(kkt: KKT, bounds: tuple[Array, Array], warm: Result, cutoff: float, clock: Clock, convexify: bool) -> Result:
    """Go on from `warm`. From the second step, give up if the Lagrangian less the duality gap is above `cutoff`.

    `convexify` is for relaxed integers. It adds curvature where the model lacks it, and settles for a rough answer.
    """
    with np.errstate(all="ignore"):
        path = _Path(kkt, *bounds, warm)
        for steps in range(_MAX_ITERATIONS):
            path.measure()
            duality_gap, size = path.gap @ path.price, max(abs(kkt.value[0]), 1e-2)
            infeasibility, largest = abs(path.residual).max(), max(1, abs(kkt.y).max())
            stationary = abs(path.dual_residual).max() < 1e-4 * largest
            if stationary and infeasibility < _TOLERANCE and duality_gap < _TOLERANCE * size:
                return path.result()
            too_dear = steps >= 2 and (kkt.value[0] + kkt.y @ path.residual - duality_gap) * kkt.scale > cutoff
            if too_dear or not np.isfinite(duality_gap + infeasibility) or largest > 1e9 or clock.expired:
                return Result()
            path.advance(0.1 * _TOLERANCE * size, convexify)
    return path.result() if convexify and infeasibility < 1 and largest < 1e4 else Result()


class _Path:
    """The iterate. Each finite bound, and then each inequality, has a gap and a price, both kept positive."""

    def __init__(self, kkt: KKT, lower: Array, upper: Array, warm: Result) -> None:
        assert warm.x is not None and warm.duals is not None and warm.reduced is not None
        self.kkt, self.fixed, self.loose = kkt, lower == upper, np.flatnonzero(~kkt.equal)
        below, above = (np.flatnonzero(np.isfinite(side) & ~self.fixed) for side in (lower, upper))
        self.bounded, self.side = np.r_[below, above], np.r_[np.ones(len(below)), -np.ones(len(above))]
        self.curvature = 0.0
        kkt.hold(self.fixed)
        push = _PUSH * np.minimum(1, upper - lower)
        kkt.x[:], kkt.y[:] = np.clip(warm.x, lower + push, upper - push), warm.duals / kkt.scale
        kkt.evaluate()
        to_bound = self.side * (kkt.x[self.bounded] - np.r_[lower[below], upper[above]])
        self.gap = np.r_[to_bound, np.maximum(-kkt.g[self.loose], _PUSH)]
        known = np.r_[self.side * warm.reduced[self.bounded] / kkt.scale, kkt.y[self.loose]]
        self.price = np.maximum(known, _CENTRING / np.maximum(self.gap, 0.1))
        kkt.y[self.loose] = self.price[len(self.bounded) :]

    def result(self) -> Result:
        kkt = self.kkt
        return Result(kkt.x.copy(), kkt.value[0] * kkt.scale, duals=kkt.y * kkt.scale, reduced=kkt.slope * kkt.scale)

    def measure(self) -> None:
        kkt, count = self.kkt, len(self.bounded)
        kkt.evaluate()
        self.dual_residual = ~self.fixed * (kkt.slope - self._by_column(self.side * self.price[:count]))
        self.residual = kkt.g.copy()
        self.residual[self.loose] += self.gap[count:]

    def advance(self, least_gap: float, convexify: bool) -> None:
        """Mehrotra's predictor and corrector."""
        kkt, gap, price, count, columns = self.kkt, self.gap, self.price, len(self.bounded), len(self.fixed)
        diagonal = np.concatenate([self._by_column(price[:count] / gap[:count]) + self.fixed, np.zeros(len(kkt.y))])
        diagonal[columns + self.loose] = -gap[count:] / price[count:]
        self.curvature = self.curvature / 4 if self.curvature > 1e-6 else 0.0
        kkt.factorise(diagonal, self.curvature)
        while convexify and self.curvature < 1e6 and not kkt.is_convex():
            self.curvature = max(6 * self.curvature, 1e-3)
            kkt.factorise(diagonal, self.curvature)
        _, d_gap, d_price = self._direction(-gap * price, refine=False)
        forward, backward, now = _room(gap, d_gap), _room(price, d_price), gap @ price
        reached = (gap + forward * d_gap) @ (price + backward * d_price)
        centre = max(
            np.clip((reached / now) ** 2, 0.6 * (self.curvature > 0), 0.5 + 0.3 * convexify) * now, least_gap
        ) / max(len(gap), 1)
        step, d_gap, d_price = self._direction(centre - gap * price - forward * backward * d_gap * d_price, refine=True)
        forward, backward = 0.995 * _room(gap, d_gap), 0.995 * _room(price, d_price)
        kkt.x += forward * step[:columns]
        kkt.y += backward * step[columns:]
        gap += forward * d_gap
        price += backward * d_price

    def _direction(self, target: Array, refine: bool) -> tuple[Array, Array, Array]:
        """The steps in (x, y), in the gaps and in the prices that move each product of gap and price by `target`."""
        gap, price, count, rows = self.gap, self.price, len(self.bounded), len(self.fixed) + self.loose
        pull = self._by_column(self.side * target[:count] / gap[:count])
        right = np.concatenate([pull - self.dual_residual, -self.residual])
        right[rows] -= target[count:] / price[count:]
        step = self.kkt.solve(right, refine)
        moved, priced = self.side * step[self.bounded], step[rows]
        d_gap = np.concatenate([moved, (target[count:] - gap[count:] * priced) / price[count:]])
        return step, d_gap, np.concatenate([(target[:count] - price[:count] * moved) / gap[:count], priced])

    def _by_column(self, values: Array) -> Array:
        return np.bincount(self.bounded, values, len(self.fixed))


def _room(values: Array, change: Array) -> float:
    """The longest step, up to 1, that keeps the values from going negative."""
    return 1 / max(1.0, (-change / values).max(initial=0))
