"""Local optima of a smooth model: by our own quick method where it succeeds, and else by Ipopt."""

import functools
import logging
from typing import TYPE_CHECKING

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.nonlinear import Nonlinear
from powerforms.solvers.methods import newton
from powerforms.solvers.methods.kkt import KKT, scale_of
from powerforms.solvers.methods.lazy_rows import LazyRows
from powerforms.solvers.program import Result, Tuning

if TYPE_CHECKING:
    from powerforms.solvers.adapters.ipopt import Ipopt

log = logging.getLogger("powerforms")


class Local:
    """A local solver for one smooth model.

    With any `tuning`, Ipopt makes every solve. Otherwise the rows `lazy` are added on demand, by `LazyRows`.
    """

    def __init__(self, model: Nonlinear, tuning: Tuning | None = None, lazy: Array | None = None) -> None:
        self.model, self._tuning = model, tuning or Tuning()
        self._lazy = None if lazy is None else LazyRows(model, lazy)

    @functools.cached_property
    def scale(self) -> float:
        """The largest marginal cost at the model's starting point."""
        return scale_of(self.model)

    @functools.cached_property
    def kkt(self) -> KKT:
        """The model's KKT system, which is analysed on first use."""
        return KKT(self.model)

    @functools.cached_property
    def ipopt(self) -> "Ipopt":
        """The model's Ipopt solver, which is created on first use."""
        from powerforms.solvers.adapters.ipopt import Ipopt  # most runs never need CasADi

        return Ipopt(self.model, self._tuning)

    def solve(
        self,
        clock: Clock,
        bounds: tuple[Array, Array] | None = None,
        warm: Result | None = None,
        omitted: Array | None = None,
    ) -> Result:
        """Return a local optimum, or an empty result if none is found.

        The solve starts from `warm`, which may be a point without duals. The rows at `omitted` are left out.
        """
        lower, upper = bounds or (self.model.lower, self.model.upper)
        omitted = np.zeros(len(self.model.equal), bool) if omitted is None else omitted
        if (lower > upper).any() or clock.expired:
            return Result()
        if not (self._tuning.options or self._tuning.verbose or self._tuning.by_name):
            start = warm if warm is not None and warm.x is not None else Result(self.model.start)
            if self._lazy is None:
                found = newton.local_optimum(self.kkt, (lower, upper), start, clock, omitted)
            else:
                found = self._lazy.local_optimum((lower, upper), start, clock, omitted)
            if found.x is not None or clock.expired:
                return found
            log.debug("Our interior-point method found no optimum, so Ipopt takes over.")
        return self.ipopt.solve((lower, upper), warm, clock.left, omitted)
