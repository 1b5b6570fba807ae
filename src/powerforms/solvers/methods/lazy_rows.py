"""Local optima of a model with many linear inequalities of which few bind, such as the ramps of a large grid.

Ramps tie each period to the next at every unit, so the factors of the KKT matrix grow much faster than the periods. A
local optimum without some rows that keeps to them is one of the whole model.
"""

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock
from powerforms.solvers.compilers.nonlinear import Nonlinear
from powerforms.solvers.methods import newton
from powerforms.solvers.methods.kkt import KKT
from powerforms.solvers.program import Result

_TOLERANCE = 1e-8
_REACH = 4  # links on either side of a broken one; a unit that is held back makes its move a little earlier or later


class LazyRows:
    """A local solver that adds some rows only once they are violated, and keeps them for later solves.

    `rows` holds the model's rows by link, in the order of time, and by unit.
    """

    def __init__(self, model: Nonlinear, rows: Array) -> None:
        self._model, self._rows = model, rows
        self._absent = np.zeros(len(model.equal), bool)
        self._absent[rows] = True
        self._kkt: KKT | None = None

    def local_optimum(self, bounds: tuple[Array, Array], start: Result, clock: Clock, omitted: Array) -> Result:
        """Return a local optimum, adding violated rows and their neighbours in time until none is violated."""
        while True:
            kkt = self._kkt = self._kkt or KKT(self._model, self._absent)
            found = newton.local_optimum(kkt, bounds, start, clock, omitted | self._absent, self._absent & ~omitted)
            broken = (self._absent & ~omitted & (kkt.g > _TOLERANCE))[self._rows]
            if found.last is None and (found.x is None or not broken.any()):
                return found
            for link, unit in np.argwhere(broken):
                self._absent[self._rows[max(link - _REACH, 0) : link + _REACH + 1, unit]] = False
            start, self._kkt = found.last or found, None
            del kkt  # its memory is needed for the next
