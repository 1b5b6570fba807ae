"""A family of limits on one network, in the form in which the engines use it."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.flows import Batch, OutageFlows, OutageState
from powerforms.powerflow.sensitivities import Partials

TOLERANCE = 1e-6  # by which a value may pass its limit: a share of a rating, or per unit
LOADING_MARGIN = 0.02  # of a rating: how much worse than the baseline "no-worse" may be
VOLTAGE_MARGIN = 0.01  # per unit, likewise
MVA_PER_UNIT = 1000.0  # what a voltage beyond its limit counts for in the violation

# What the tables of results call the built-in limits, and the lack of a power flow.
RATING, GREATEST_VOLTAGE, LEAST_VOLTAGE, POWER_FLOW = "rating", "greatest voltage", "least voltage", "power flow"
RESERVED_NAMES = (RATING, GREATEST_VOLTAGE, LEAST_VOLTAGE, POWER_FLOW)

# What to differentiate: a value itself; for the larger of two magnitudes, the smaller one, or the component at right
# angles to the larger one; and for a voltage, its angle.
VALUE, OTHER_SIDE, SIDEWAYS, ANGLE = range(4)


class Rows(abc.ABC):
    """Each row states `value ≤ allowed`, in per unit or as a share of a rating. A lower limit is a negated row."""

    allowed: Array  # per row
    margin: Array  # per row: how much worse than the baseline "no-worse" may be
    ids: Array  # per row: the element that results name
    scale: Array  # per row: the factor from a value to the `unit` of results, which is negative for a negated row
    unit: str
    mva_per_unit: float  # what one `unit` beyond the limit counts for in the violation

    element: ClassVar[str] = ""  # the kind of element that an id names, if ids may be numbers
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

    def part_left(self, outages: Sequence[Outage], numbers: Array, rows: Array) -> Array | float:
        """Return the share of each row's `scale` that is left after the outage with its number."""
        return 1.0

    def described(self, flows: OutageFlows, batch: Batch, values: Array, rows: Array, columns: Array) -> Array:
        """Return [value, allowed, value before the outage] in `unit`, for pairs of a row and a column of the batch."""
        before = self.values(flows, flows.intact_batch())[rows, 0]
        return self.scale[rows] * np.array([values[rows, columns], self.allowed[rows], before])

    def is_out_of_reach(self, flows: OutageFlows, batch: Batch, allowed: Array) -> Array:
        """Return, for a batch of one, the rows that no redispatch can bring from inside to outside their limits."""
        return np.zeros(len(self), bool)

    def with_busbars(self, network: Network, parent: Array) -> tuple["Rows", Array]:
        """Return the rows in `network`, whose bus i is a part of bus `parent[i]`, and the origin of each row."""
        return self, np.arange(len(self))
