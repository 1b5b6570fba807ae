"""All limits after an outage in one vector. This is the only place that knows where each family stands in it."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.limits.own import OwnRows
from powerforms.limits.posed import PosedLimit
from powerforms.limits.ratings import BranchRatings
from powerforms.limits.rows import ANGLE, OTHER_SIDE, SIDEWAYS, VALUE, Rows
from powerforms.limits.voltages import VoltageLimits
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.powerflow.flows import Batch, OutageFlows, OutageState
from powerforms.powerflow.rules import EmergencyLimits
from powerforms.powerflow.sensitivities import Partials, sensitivities

BUILT_IN = (BranchRatings(), VoltageLimits(1), VoltageLimits(-1))


@attrs.frozen(eq=False)
class Linearisation:
    """The sensitivities of some limits to the controls. Each matrix has the columns of the `ControlLayout`.

    A loading is the larger of two magnitudes, so it has a kink where they are equal, and each of them is curved.
    """

    gradient: Array  # a row for each limit
    curved: Array  # the positions, among the limits, of those that have a curvature
    curvature: Array  # a row for each of those: the limit's Hessian is about the outer product of it with itself
    kinked: Array  # the positions of those whose other side was asked for
    other_side: Array  # a row for each of those: the gradient of the smaller magnitude
    behind: Array  # for each of those: the smaller magnitude less the larger one


class LimitLayout:
    """The rows of several families of limits, one family after the other. A limit is known by its position here.

    The arrays `allowed`, `margin`, `emphasis` and `has_short_term` have an entry for each limit; see `Rows`.
    """

    def __init__(self, families: Mapping[str, Rows]) -> None:
        self.families = families
        sizes = [len(family) for family in families.values()]
        ends = np.cumsum(sizes).tolist()
        self._blocks = {name: slice(end - size, end) for name, size, end in zip(families, sizes, ends, strict=True)}
        self.allowed = np.concatenate([family.allowed for family in families.values()])
        self.margin = np.concatenate([family.margin for family in families.values()])
        self._scale = np.concatenate([family.scale for family in families.values()])
        self._mva_per_unit = np.repeat([family.mva_per_unit for family in families.values()], sizes)
        self.emphasis = np.repeat([family.emphasis for family in families.values()], sizes)
        self.has_short_term = np.repeat([family.has_short_term for family in families.values()], sizes)

    @classmethod
    def of(cls, network: Network, emergency: EmergencyLimits, own: Iterable[PosedLimit] = ()) -> "LimitLayout":
        """Lay out the ratings, the voltage limits, and the problem's `own` limits."""
        families = {limit.name: limit.rows(network, emergency) for limit in BUILT_IN}
        return cls(families | {posed.name: OwnRows(posed) for posed in own})

    @property
    def own(self) -> dict[str, OwnRows]:
        """The families of the problem's own limits."""
        return {name: family for name, family in self.families.items() if isinstance(family, OwnRows)}

    def __len__(self) -> int:
        return len(self.allowed)

    def __getitem__(self, name: str) -> slice:
        return self._blocks[name]

    def position(self, name: str, row: int) -> int:
        """Return the position of one row of a family."""
        return self._blocks[name].start + row

    def by_family(self, limits: Array) -> Iterator[tuple[str, Rows, Array, Array]]:
        """Yield each family that has any of these limits: its name, itself, their places in `limits`, and its rows."""
        for name, block in self._blocks.items():
            places = np.flatnonzero((limits >= block.start) & (limits < block.stop))
            if len(places):
                yield name, self.families[name], places, limits[places] - block.start

    def values(self, flows: OutageFlows, batch: Batch) -> Array:
        """Return the value of each limit, with a column for each outage. It is NaN where there is none."""
        values = np.concatenate([family.values(flows, batch) for family in self.families.values()])
        values[:, ~batch.solved] = np.nan
        return values

    def excess(self, values: Array, allowed: Array | None = None) -> Array:
        """Return the values less their limits, or -∞ where there is no value. A limit is broken if this is positive."""
        return np.fmax(values - (self.allowed[:, None] if allowed is None else allowed), -np.inf)

    def scale(self, outages: Sequence[Outage], numbers: Array, limits: Array) -> Array:
        """Return the factor from a value to the unit of results, for pairs of an outage's number and a limit."""
        found = self._scale[limits]
        for _, family, places, rows in self.by_family(limits):
            found[places] *= family.part_left(outages, numbers[places], rows)
        return found

    def mva(self, outages: Sequence[Outage], numbers: Array, limits: Array) -> Array:
        """Return what a unit of excess counts for in the violation, for such pairs."""
        return abs(self.scale(outages, numbers, limits)) * self._mva_per_unit[limits]

    def labels(self, limits: Array) -> Array:
        """Return [element, name of the limit, unit] of these limits, as the tables of results show them."""
        found = np.empty((3, len(limits)), object)
        for name, family, places, rows in self.by_family(limits):
            found[0, places], found[1, places], found[2, places] = family.ids[rows], name, family.unit
        return found

    def is_out_of_reach(self, flows: OutageFlows, batch: Batch, allowed: Array) -> Array:
        """Return, for a batch of one, the limits that no redispatch can break if they hold now."""
        return np.concatenate(
            [family.is_out_of_reach(flows, batch, allowed[self[name]]) for name, family in self.families.items()]
        )

    def with_busbars(self, network: Network, parent: Array) -> tuple["LimitLayout", Array]:
        """Return the layout in `network`, whose bus i is a part of bus `parent[i]`, and each limit's origin here."""
        families, origins = {}, []
        for name, family in self.families.items():
            families[name], origin = family.with_busbars(network, parent)
            origins.append(self[name].start + origin)
        return LimitLayout(families), np.concatenate(origins)

    def sensitivities(
        self, flows: OutageFlows, state: OutageState, limits: Array, kinds: Array | int = VALUE
    ) -> Array | None:
        """Return a row of sensitivities to the controls for each limit, or None if the Jacobian is singular."""
        partials, kinds = Partials.zeros(flows, len(limits)), np.broadcast_to(kinds, len(limits))
        for _, family, places, rows in self.by_family(limits):
            family.differentiate(flows, state, rows, kinds[places], partials, places)
        return sensitivities(flows, state, partials)

    def linearise(
        self,
        flows: OutageFlows,
        state: OutageState,
        limits: Array,
        other_side_within: Array | float = np.inf,
        by_angle: bool = False,
    ) -> Linearisation | None:
        """Differentiate some limits with one factorisation. Return None if the Jacobian is singular.

        A limit's other side is included if it is less than `other_side_within` behind. With `by_angle`, a voltage limit
        stands for the angle of its bus.
        """
        magnitudes = np.full((len(limits), 2), np.nan)
        for _, family, places, rows in self.by_family(limits):
            if (found := family.magnitudes(flows, state, rows)) is not None:
                magnitudes[places] = found
        smaller, larger = magnitudes.T
        curved, kinked = np.flatnonzero(~np.isnan(larger)), np.flatnonzero(larger - smaller < other_side_within)
        counts = [len(limits), len(curved), len(kinked)]
        kinds = np.repeat([ANGLE if by_angle else VALUE, SIDEWAYS, OTHER_SIDE], counts)
        matrix = self.sensitivities(flows, state, np.r_[limits, limits[curved], limits[kinked]], kinds)
        if matrix is None:
            return None
        gradient, sideways, other_side = np.split(matrix, np.cumsum(counts[:-1]))
        curvature = sideways / np.sqrt(larger[curved, None].clip(min=1e-3))
        return Linearisation(gradient, curved, curvature, kinked, other_side, (smaller - larger)[kinked])
