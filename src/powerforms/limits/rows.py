"""A family of limits on one network, in the form in which the engines use it."""

import abc
from typing import ClassVar

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.contingency import Outage
from powerforms.powerflow.flows import Batch, OutageFlows, OutageState
from powerforms.powerflow.sensitivities import Partials

TOLERANCE = 1e-6  # by which a value may pass its limit: a share of a rating, or per unit

# What to differentiate: a value itself; for the larger of two magnitudes, the smaller one, or the component at right
# angles to the larger one; and for a voltage, its angle.
VALUE, OTHER_SIDE, SIDEWAYS, ANGLE = range(4)


class Rows(abc.ABC):
    """Each row states `value ≤ allowed`, in per unit or as a share of a rating. A lower limit is a negated row."""

    allowed: Array  # per row
    margin: Array  # per row: how much worse than the baseline "no-worse" may be
    mva: Array  # per row: what a unit of excess counts for in the violation

    emphasis: ClassVar[float] = 1.0  # multiplies a distance from the limit before it is compared with a loading's
    has_short_term: ClassVar[bool] = False  # until a corrective action, the limit times a factor holds, or else none

    def __len__(self) -> int:
        return len(self.allowed)

    @abc.abstractmethod
    def values(self, flows: OutageFlows, batch: Batch) -> Array:
        """Return each row's value, with a column for each outage. It is NaN where an outage leaves none."""

    @abc.abstractmethod
    def differentiate(
        self, flows: OutageFlows, state: OutageState, rows: Array, kinds: Array, partials: Partials, columns: Array
    ) -> None:
        """Add the partial derivatives of these rows to these columns of `partials`."""

    def magnitudes(self, flows: OutageFlows, state: OutageState, rows: Array) -> Array | None:
        """Return [smaller, larger] for each row, if a value is the larger of two magnitudes of vectors."""
        return None

    def part_left(self, outages: list[Outage], numbers: Array, rows: Array) -> Array | float:
        """Return the share of each row's `mva` that counts after the outage with its number."""
        return 1.0

    def is_out_of_reach(self, flows: OutageFlows, batch: Batch, allowed: Array) -> Array:
        """Return, for a batch of one, the rows that no redispatch can bring from inside to outside their limits."""
        return np.zeros(len(self), bool)

    def with_busbars(self, parent: Array) -> tuple["Rows", Array]:
        """Return the rows of the grid in which bus i is a part of bus `parent[i]`, and the origin of each row."""
        return self, np.arange(len(self))
