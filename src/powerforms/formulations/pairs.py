"""Pairs of neighbouring buses. Parallel circuits share one pair, and so one voltage product."""

from typing import Any

import attrs
import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from powerforms.basics.arrays import Array, reduce_by, selection, with_short_indices
from powerforms.formulations.on_off import Range, replaced
from powerforms.model.declarations import Narrowing
from powerforms.network import graph
from powerforms.network.data import Network
from powerforms.solvers.program import Program


@attrs.frozen(eq=False, kw_only=True)
class Pairs:
    """The pairs of neighbouring buses, with their statuses and angle limits."""

    from_bus: Array
    to_bus: Array
    status: cp.Expression  # 1 when some circuit of the pair is closed
    status_entry: Array  # where a switchable pair's status stands in z, if that is a variable, and then "pair status"
    switchable: Array  # False where the status is certainly 1
    angle_min: Array  # limits on va_from - va_to while the pair is closed
    angle_max: Array
    open_min: Array  # limits that hold whatever its status
    open_max: Array
    of_branch: Array  # per branch: its pair
    direction: Array  # per branch: 1 if it runs as its pair does, else -1

    def __len__(self) -> int:
        return len(self.from_bus)


@attrs.frozen(eq=False, kw_only=True)
class Products:
    """The products of `status` with |V_i|², |V_j|² and V_i conj(V_j), whose angle lies within the limits."""

    status: cp.Expression
    w_from: cp.Expression
    w_to: cp.Expression
    real: cp.Expression
    imag: cp.Expression
    from_bus: Array
    to_bus: Array
    angle_min: Array
    angle_max: Array

    def __getitem__(self, index: Array) -> "Products":
        return Products(**{name: column[index] for name, column in attrs.asdict(self, recurse=False).items()})

    @staticmethod
    def join(parts: "list[Products]") -> "Products":
        """Concatenate several sets of products into one."""
        tables = [attrs.asdict(part, recurse=False) for part in parts if len(part.from_bus)]
        if len(tables) <= 1:
            return Products(**tables[0]) if tables else parts[0]
        stack = {
            name: np.concatenate if isinstance(first, np.ndarray) else cp.hstack for name, first in tables[0].items()
        }
        return Products(**{name: join([table[name] for table in tables]) for name, join in stack.items()})


def make_pairs(program: Program, network: Network, z: cp.Expression, switchable: Array, limits: Range) -> Pairs:
    """Group the branches into pairs of buses, given the branches' angle `limits`.

    A pair of several switchable circuits gets a status y with z_k ≤ y ≤ min(1, Σ z_k).
    """
    branches, buses = network.branches, len(network.buses)
    tail, head = branches.from_bus, branches.to_bus
    first, pair, circuits = np.unique(graph.first_parallel(buses, tail, head), return_inverse=True, return_counts=True)
    count, direction = len(first), np.where(tail == tail[first][pair], 1, -1)
    free = np.bincount(pair, ~switchable, count) == 0

    low, high = _along(direction, limits)
    fixed = ~switchable
    angle_min = np.where(
        free,
        reduce_by(np.minimum, pair, low, count, np.inf),
        reduce_by(np.maximum, pair[fixed], low[fixed], count, -np.inf),
    )
    angle_max = np.where(
        free,
        reduce_by(np.maximum, pair, high, count, -np.inf),
        reduce_by(np.minimum, pair[fixed], high[fixed], count, np.inf),
    )

    status, entry = cp.Constant(np.ones(count)), first.copy()
    if isinstance(z, cp.Variable):
        alone, several = np.flatnonzero(free & (circuits == 1)), np.flatnonzero(circuits > 1)
        either = program.variable("pair status", len(several), ~free[several], 1, integer=True, start=1)
        status = replaced(replaced(status, alone, z[first[alone]]), several[free[several]], either[free[several]])
        entry[several] = len(branches) + np.arange(len(several))
        members, shared = np.flatnonzero((free & (circuits > 1))[pair]), several[free[several]]
        program.add(
            "pair status", z[members] <= status[pair[members]], status[shared] <= (selection(pair, count).T @ z)[shared]
        )
    elif free.any():  # a constant status leaves these open
        entry[free] = np.arange(free.sum())
        status = replaced(status, np.flatnonzero(free), program.variable("pair status", free.sum(), 0, 0))
    ends = tail[first], head[first]
    # References that may lie in islands of their own are as good as joined, by their fixed angles, to one more bus.
    held = np.flatnonzero(~np.isnan(network.buses.va_fixed) & bool(network.given.anchors))
    offset = network.buses.va_fixed[held]
    links = (held, np.full(len(held), buses), offset, offset, np.zeros(len(held), bool))
    joined = map(np.concatenate, zip((*ends, angle_min, angle_max, free), links, strict=True))
    open_min, open_max = (side[:count] for side in _open_limits(buses + 1, *joined))
    if narrowing := _narrowing(program):  # its limits are for an open circuit, so they widen to those of a closed pair
        down, up = _along(direction, (narrowing.open_min, narrowing.open_max))
        open_min = reduce_by(np.maximum, pair, down, count, -np.inf).clip(open_min, angle_min)
        open_max = reduce_by(np.minimum, pair, up, count, np.inf).clip(angle_max, open_max)
    return Pairs(
        from_bus=ends[0],
        to_bus=ends[1],
        status=status,
        status_entry=entry,
        switchable=free,
        angle_min=angle_min,
        angle_max=angle_max,
        open_min=open_min,
        open_max=open_max,
        of_branch=pair,
        direction=direction,
    )


def _along(direction: Array, limits: Range) -> Range:
    """Return each branch's angle limits in the direction of its pair."""
    low, high = limits
    return np.where(direction > 0, low, -high), np.where(direction > 0, high, -low)


def _narrowing(model: Any) -> Narrowing | None:
    return next((grid.narrowing for grid in model.declared.grids if grid.model is model), None)


def ratio_limits(model: Any) -> Range:
    """Return the limits of vm_from / vm_to across each closed pair, or 0 and ∞ where none are known.

    The circuits of a pair share these limits.
    """
    pairs, narrowing = model.pairs, _narrowing(model)
    if narrowing is None:
        return np.zeros(len(pairs)), np.full(len(pairs), np.inf)
    first = np.unique(pairs.of_branch, return_index=True)[1]
    low, high, buses = narrowing.ratio_min[first], narrowing.ratio_max[first], model.network.buses
    if (known := (low > 0) | (high < np.inf)).any():
        tail, head = pairs.from_bus[known], pairs.to_bus[known]
        low[known] = np.maximum(low[known], buses.vm_min[tail] / buses.vm_max[head])
        high[known] = np.minimum(high[known], buses.vm_max[tail] / np.maximum(buses.vm_min[head], 1e-300))
    return low, np.where(high < 1e3, high, np.inf)


def branch_angle_limits(network: Network) -> tuple[Array, Array]:
    """Return the angle limits of the branches. Those that are only assumed are narrowed to what the ratings imply."""
    branches = network.branches
    low, high = rated_angle_limits(network)
    return np.where(branches.angle_assumed, low, branches.angle_min), np.where(
        branches.angle_assumed, high, branches.angle_max
    )


def rated_angle_limits(network: Network) -> tuple[Array, Array]:
    """Return the angle limits of the branches, narrowed to what the ratings imply.

    The current at one end is a V_i + b V_j, so |I|² ≥ 2 |a b| v_i v_j (1 - cos(θ - φ)), where φ is the angle of
    -b / a. A limit on |I| therefore bounds |θ - φ|.
    """
    branches, floor = network.branches, network.buses.vm_min
    low, high = branches.angle_min, branches.angle_max
    product = floor[branches.from_bus] * floor[branches.to_bus]
    for a, b, bus, rating in (
        (branches.y_ff, branches.y_ft, branches.from_bus, branches.rating_from),
        (branches.y_tf, branches.y_tt, branches.to_bus, branches.rating_to),
    ):
        with np.errstate(divide="ignore", invalid="ignore"):
            current = np.where(branches.limits_current, rating, rating / floor[bus])
            reach = 2 * np.arcsin(np.sqrt(current**2 / (4 * abs(a * b) * product))) + 1e-9
        middle = (low + high) / 2
        centre = middle + np.angle(-b * a.conj() * np.exp(-1j * middle))
        # NaN, where the rating binds nothing, compares as false. So does a window that reaches the next turn.
        usable = (centre + reach - 2 * np.pi < low) & (centre - reach + 2 * np.pi > high)
        low, high = (
            np.where(usable, np.clip(centre + sign * reach, low, high), old) for sign, old in ((-1, low), (1, high))
        )
    return low, high


def _open_limits(buses: int, tail: Array, head: Array, low: Array, high: Array, free: Array) -> tuple[Array, Array]:
    """Return big-M values: the limits of the angle across each open pair in a connected grid.

    Some closed path joins them. It stays in their biconnected block, so the block's n - 1 widest other limits
    bound the difference (Bestuzheva et al., Proposition 7). So does any path that cannot open.
    """
    if not free.any():
        return low, high
    width = np.maximum(abs(low), abs(high))
    position = {(min(ends), max(ends)): at for at, ends in enumerate(zip(tail.tolist(), head.tolist(), strict=True))}
    reach = width.copy()
    for edges in nx.biconnected_component_edges(graph.simple_graph(tail, head)):
        block = np.array([position[min(edge), max(edge)] for edge in edges])
        steps = len({bus for edge in edges for bus in edge}) - 1
        widest = np.r_[np.sort(width[block])[::-1], 0]
        reach[block] = widest[: steps + 1].sum() - np.maximum(width[block], widest[steps])
    up, down = reach[free], reach[free]
    if not free.all():
        # An arc i → j is as long as va_i - va_j can be; a length below zero may be raised to it.
        arcs = np.r_[tail[~free], head[~free]], np.r_[head[~free], tail[~free]]
        lengths = sp.csr_array((np.maximum(np.r_[high[~free], -low[~free]], 1e-12), arcs), (buses, buses))
        up = np.minimum(up, _distances(lengths, tail[free], head[free]))
        down = np.minimum(down, _distances(lengths, head[free], tail[free]))
    open_min, open_max = low.copy(), high.copy()
    open_min[free], open_max[free] = np.minimum(-down, low[free]), np.maximum(up, high[free])
    return open_min, open_max


def _distances(lengths: sp.csr_array, sources: Array, targets: Array) -> Array:
    lengths = with_short_indices(lengths)
    _, island = csgraph.connected_components(lengths, directed=False)
    joined = np.flatnonzero(island[sources] == island[targets])
    result = np.full(len(sources), np.inf)
    for chunk in np.array_split(joined, len(joined) // 256 + 1):
        result[chunk] = csgraph.dijkstra(lengths, indices=sources[chunk])[np.arange(len(chunk)), targets[chunk]]
    return result
