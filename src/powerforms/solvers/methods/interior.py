"""An interior-point method for the thousands of small conic solves behind a bound.

It follows the homogeneous self-dual path with Mehrotra's corrector. It judges each iterate by the bound that its dual
point proves, so it can stop as soon as that is enough. The caller checks that dual point again.
"""

import contextlib

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.engine import Job, Outcome
from powerforms.solvers.methods.normal_equations import LONG, NormalEquations

_LEAST_ROWS = 500
_MAX_ITERATIONS = 70
_STALLS = 3  # iterations in a row that bring the two sides no closer
_STEP = 0.96  # of the way to the cones' boundary
_STUCK = 1e-4  # a step as short as this is lost in rounding
_REFINEMENTS = 2
_FEASIBLE = 1e-4  # in scaled rows; what the excess is worth counts in the gap
_FAR = 1e3  # stands for no bound on a variable, in judging an iterate


class Interior:
    """A conic engine that runs this method. `matrix` has the conic model's rows and then the bounds."""

    def __init__(self, matrix: sp.csr_array, conic: Conic, tolerance: float) -> None:
        self._system, self._tolerance = NormalEquations(matrix, conic), tolerance

    @staticmethod
    def suits(conic: Conic) -> bool:
        """Return whether this method is likely to be faster than Clarabel on a model.

        With few semidefinite cones, Clarabel is as fast. A wide second-order cone would fill the matrix.
        """
        return bool(len(conic.b) - conic.cones.first_psd >= _LEAST_ROWS and conic.cones.soc.max(initial=0) <= LONG)

    def run(self, job: Job, clock: Clock) -> Outcome:
        """Iterate until the job's gap or bound is reached or progress stalls, and return the best points."""
        system, box = self._system, (job.box[0].clip(min=-_FAR), job.box[1].clip(max=_FAR))
        b, best, stalls, outcome = system.rows @ job.limit, -np.inf, 0, Outcome()
        with contextlib.suppress(np.linalg.LinAlgError, RuntimeError), np.errstate(all="ignore"):
            path = _Path(system, job.c, b)
            dual, x, least = path.z, path.x, np.inf
            for _ in range(_MAX_ITERATIONS):
                bound, value = _proven(path.rx, b @ path.z, box) + job.offset, job.c @ path.x + job.offset
                if not np.isfinite(bound + value):
                    break
                if bound > value and _proven(path.rx - job.c, b @ path.z, box) > 0:
                    return Outcome("unsolved", path.x, system.rows.T @ path.z)
                stalls += 1
                if bound > best:
                    best, dual, stalls = bound, path.z, 0
                gap, excess = abs(value - best) + abs(path.z @ path.rz), abs(path.rz).max(initial=0)
                error = max(gap / max(job.precision, self._tolerance * max(abs(value), 1e-2)), excess / _FEASIBLE)
                if error < least:
                    least, x, stalls, feasible = error, path.x, 0, excess < _FEASIBLE
                stalls *= path.s @ path.z < 0.1 * gap  # or else the path has a way to go
                status = "solved" if least <= 1 else "nearly feasible" if feasible else "unsolved"
                outcome = Outcome(status, x, dual)  # type: ignore[arg-type]
                if least <= 1 or best > job.enough or stalls >= _STALLS or clock.expired:
                    break
                path.advance()
                if path.length < _STUCK:
                    break
        return outcome if len(outcome.dual) != len(b) else attrs.evolve(outcome, dual=system.rows.T @ outcome.dual)


def _proven(reduced: Array, constant: float, box: tuple[Array, Array]) -> float:
    return float(reduced @ np.where(reduced > 0, *box) - constant)


class _Path:
    """The iterate, divided by the embedding's τ after each step, with its residuals."""

    def __init__(self, system: NormalEquations, c: Array, b: Array) -> None:
        self.system, self.c, self.b = system, c, b
        system.factorise(system.unit, system.unit)
        self.x, slack = system.solve(0 * c, b)
        slack[: system.equalities] = 0
        self.s, self.z = self._inside(-slack), self._inside(10 * system.solve(-c, 0 * b)[1])
        self.kappa, self.length = self.s @ self.z / max(system.degree, 1), 0.0
        self._measure()

    def _inside(self, point: Array) -> Array:
        return point + (1.5 * self._overshoot(point[None], 0.0) + 0.01) * self.system.unit

    def _overshoot(self, steps: Array, worst: float) -> float:
        for cone, span in zip(self.system.cones, self.system.spans, strict=True):
            worst = cone.overshoot(steps[:, span], worst)
        return worst

    def _measure(self) -> None:
        self.rx = self.system.transposed @ self.z + self.c
        self.rz = self.system.a @ self.x + self.s - self.b

    def advance(self) -> None:
        """Take one predictor-corrector step.

        The step in τ moves the iterate along itself. Only the rest is solved for, which keeps all terms small.
        """
        system, kappa, rx, cones = self.system, self.kappa, self.rx, slice(self.system.equalities, None)
        centre = system.factorise(self.s, self.z)
        rz, products = system.scaling @ self.rz, self.s @ self.z
        r_tau = kappa + self.x @ rx + products - self.z @ self.rz
        x_tau, z_tau = system.solve(-rx, 2 * centre - rz)
        x_tau, z_tau = x_tau + self.x, z_tau + np.concatenate([self.z[: cones.start], centre[cones]])
        divisor = kappa + z_tau[cones] @ z_tau[cones]

        def direction(share: float, moved: Array, d_product: float) -> tuple[Array, Array, float, float]:
            """Return the direction that removes `share` of the residuals.

            Its scaled steps in s and z add up to `moved`.
            """
            dx, dz = system.solve(-share * rx, -share * rz - moved)
            d_tau = (share * (r_tau - self.x @ rx) + d_product + self.c @ dx + (centre - rz) @ dz) / divisor
            return dx + d_tau * x_tau, dz + d_tau * z_tau, d_tau, d_product - kappa * d_tau

        _, dz, d_tau, d_kappa = direction(1.0, -centre, -kappa)
        reach = 1 / self._overshoot(np.array([-centre - dz, dz]), max(1, -d_tau, -d_kappa / kappa))
        centring, trusted = (1 - reach) ** 3, 1.0 if self.length else reach
        target, ds = centring * (products + kappa) / (system.degree + 1), trusted * (-centre - dz)
        parts = [cone.correction(target, ds[at], dz[at]) for cone, at in zip(system.cones, system.spans, strict=True)]
        moved, share = np.concatenate([np.zeros(cones.start), *parts]) - centre, 1 - centring
        dx, dz, d_tau, d_kappa = direction(share, moved, target - kappa - trusted * d_tau * d_kappa)

        wanted = -share * rx - d_tau * self.c, d_tau * self.b - share * self.rz
        for attempt in range(_REFINEMENTS + 1):
            d_dual, ds = system.unscaled(dz), wanted[1] - system.a @ dx
            missed = wanted[0] - system.transposed @ d_dual, np.zeros(len(ds))
            missed[1][: cones.start], ds[: cones.start] = ds[: cones.start], 0
            if attempt == _REFINEMENTS or abs(missed[0]).sum() + abs(missed[1] @ self.z) < 0.01 * products:
                break
            dx, dz = map(np.add, (dx, dz), system.solve(*missed))
        worst = self._overshoot(np.array([system.scaling @ ds, dz]), max(_STEP, -d_tau, -d_kappa / kappa))
        length = self.length = _STEP / worst
        tau = 1 + length * d_tau
        self.x, self.s = (self.x + length * dx) / tau, (self.s + length * ds) / tau
        self.z, self.kappa = (self.z + length * d_dual) / tau, (kappa + length * d_kappa) / tau
        self._measure()
