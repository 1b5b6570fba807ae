"""What passes between a workspace and the conic solver inside it."""

from typing import Literal, Protocol

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.runtime.clock import Clock


@attrs.frozen(eq=False)
class Job:
    """Minimise `c @ x + offset` with `limit - matrix @ x` in the cones. The engine has the matrix."""

    c: Array
    offset: float
    limit: Array
    box: tuple[Array, Array]  # holds every feasible x
    precision: float  # a gap that will do, whatever the engine's tolerance
    enough: float  # a bound that will do, whatever the gap


@attrs.frozen(eq=False)
class Outcome:
    """The status and the primal and dual points at which an engine ends."""

    status: Literal["solved", "nearly feasible", "unsolved", "unbounded"] = "unsolved"
    x: Array = attrs.Factory(lambda: np.array([np.nan]))
    dual: Array = attrs.Factory(lambda: np.array([np.nan]))


class Engine(Protocol):
    """A conic solver that is set up for one matrix."""

    def run(self, job: Job, clock: Clock) -> Outcome:
        """Solve the job, stopping early if the clock runs out."""
