"""The bookkeeping of bound tightening: which limits to probe, and how the results narrow the bounds."""

from collections.abc import Generator, Sequence, Sized
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.building.build import Statement, signature
from powerforms.engine.bounding.prober import Target, probe
from powerforms.formulations.pairs import rated_angle_limits
from powerforms.model.bounds import PER_BRANCH, PER_BUS, Bounds, side_by_side
from powerforms.model.grids import bounds_fingerprint
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Call
from powerforms.runtime.shipping import Shared


def widest_bounds(problem: Statement, model: Model, cutoff: float) -> Bounds:
    """Return the starting bounds for every state of the model.

    These are the problem's own `bounds` where it has them. Otherwise they are the network's limits, with the angle
    limits narrowed by the ratings.
    """
    grids, known = model.declared.grids, problem.bounds
    network = side_by_side(
        [attrs.evolve(grid, posed=grid.adjustable.unlimited(grid.posed)) if grid.adjustable else grid for grid in grids]
    )
    angle_min, angle_max = rated_angle_limits(network)
    widest = Bounds(
        problem=signature(problem),
        network=network,
        parts=tuple(
            (
                "" if grid.after_outage else bounds_fingerprint(grid.model, grid.posed),
                len(grid.posed.buses),
                len(grid.posed.branches),
            )
            for grid in grids
        ),
        cutoff=cutoff,
        vm_min=network.buses.vm_min,
        vm_max=network.buses.vm_max,
        angle_min=angle_min,
        angle_max=angle_max,
        closed=np.concatenate([grid.lower >= 1 for grid in grids]),
        opened=np.concatenate([grid.upper <= 0 for grid in grids]),
    )
    if known is None:
        return widest
    limits = {
        name: np.r_[getattr(known, name), getattr(widest, name)[len(getattr(known, name)) :]]
        for name in (*PER_BUS, *PER_BRANCH)
    }
    return attrs.evolve(known, network=network, parts=widest.parts, cutoff=min(cutoff, known.cutoff), **limits)


def first_circuits(bounds: Bounds) -> Array:
    """Return, for each branch, the first of the parallel circuits between its two buses."""
    branches = bounds.network.branches
    return graph.first_parallel(len(bounds.network.buses), branches.from_bus, branches.to_bus)


def range_targets(bounds: Bounds) -> list[Target]:
    """Return targets for both limits of each voltage, and of the angle across each bus pair that can be connected."""
    branches = np.unique(first_circuits(bounds)[~bounds.opened]).tolist()
    subjects = [("angle", branch) for branch in branches] + [("voltage", bus) for bus in range(len(bounds.vm_min))]
    return [Target(kind, (index,), sign) for kind, index in subjects for sign in (1, -1)]  # type: ignore[arg-type]


def ratio_targets(bounds: Bounds) -> list[Target]:
    """Return targets for both limits of the voltage ratio across each bus pair that can be connected."""
    branches = np.unique(first_circuits(bounds)[~bounds.opened]).tolist()
    return [Target("ratio", (branch,), sign) for branch in branches for sign in (1, -1)]


def ratio_range(bounds: Bounds) -> Array:
    """Return the lower and upper limits of each voltage ratio, narrowed by the limits of its two voltages.

    The limits of a bus pair are stored at its first circuit.
    """
    tail, head = bounds.network.branches.from_bus, bounds.network.branches.to_bus
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = bounds.vm_min[tail] / bounds.vm_max[head], bounds.vm_max[tail] / bounds.vm_min[head]
    return np.array([np.fmax(low, bounds.ratio_min), np.fmin(high, bounds.ratio_max)])


def status_targets(bounds: Bounds) -> list[Target]:
    """Return a target for opening each free branch. Post-contingency states have no status of their own."""
    own = np.repeat([bool(fingerprint) for fingerprint, _, _ in bounds.parts], [size for _, _, size in bounds.parts])
    return [Target("open", (branch,)) for branch in np.flatnonzero(own & ~bounds.closed & ~bounds.opened).tolist()]


def probe_all(
    source: Shared, bounds: Bounds, targets: list[Target], workers: int, clock: Clock
) -> Generator[list[Call], list[Any], Bounds]:
    """Probe all targets on the model in `source`, in one batch of tasks, and return the narrowed bounds.

    A task that fails leaves its limits as they were.
    """
    chunks, first = [], 0
    while first < len(targets):  # The chunks get smaller, so that the workers finish together.
        chunks.append(targets[first : first + min(max((len(targets) - first) // (3 * workers), 2), 40)])
        first += len(chunks[-1])
    replies = yield [(probe, source, chunk, clock) for chunk in chunks]
    return narrowed(bounds, targets, joined(chunks, replies)[0])


def joined(chunks: Sequence[Sized], replies: list[Array | None]) -> Array:
    """Concatenate the tasks' replies from `probe`, with NaN for each target of a task that failed."""
    pairs = zip(chunks, replies, strict=True)
    return np.hstack([np.full((2, len(chunk)), np.nan) if reply is None else reply for chunk, reply in pairs])


def narrowed(bounds: Bounds, targets: list[Target], answers: Array) -> Bounds:
    """Return the bounds narrowed by the result of probing each target. A result of NaN changes nothing."""
    limits = {
        "voltage": np.array([-bounds.vm_min, bounds.vm_max]),
        "angle": np.array([-bounds.angle_min, bounds.angle_max]),
        "ratio": np.array([-bounds.ratio_min, bounds.ratio_max]),
    }
    closed = bounds.closed.copy()
    broken = list(bounds.broken_cycles)
    first = first_circuits(bounds)
    tail = bounds.network.branches.from_bus
    for target, answer in zip(targets, answers, strict=True):
        at = target.index[0]
        if target.kind in limits:
            members = np.flatnonzero(first == first[at]) if target.kind == "angle" else np.array([at])
            aligned = tail[members] == tail[at] if target.kind == "angle" else np.True_
            # Row 0 holds minus the lower limits, and row 1 the upper ones. A reversed circuit swaps the two.
            rows = np.where(aligned, target.sign > 0, target.sign < 0).astype(int)
            np.fmin.at(limits[target.kind], (rows, members), answer)
        elif answer > bounds.cutoff or answer == np.inf:
            if target.kind == "open":
                closed[at] = True
            else:
                broken.append(target.index)
    no_voltage, no_angle = (limits[kind].sum(axis=0) < 0 for kind in ("voltage", "angle"))
    no_ratio = limits["ratio"].sum(axis=0) < 0
    opened = bounds.opened | no_angle | no_ratio[first]
    if no_voltage.any() or (closed & opened).any():
        return attrs.evolve(bounds, empty=True)
    return attrs.evolve(
        bounds,
        vm_min=-limits["voltage"][0],
        vm_max=limits["voltage"][1],
        angle_min=np.where(no_angle, bounds.angle_min, -limits["angle"][0]),
        angle_max=np.where(no_angle, bounds.angle_max, limits["angle"][1]),
        ratio_min=np.where(no_ratio, bounds.ratio_min, -limits["ratio"][0]),
        ratio_max=np.where(no_ratio, bounds.ratio_max, limits["ratio"][1]),
        closed=closed,
        opened=opened,
        broken_cycles=tuple(broken),
    )


def narrowing_share(before: Bounds, after: Bounds) -> float:
    """Return the mean fraction by which the ranges have narrowed. A status that has been fixed counts as 1."""
    old = np.r_[before.vm_max - before.vm_min, before.angle_max - before.angle_min, ~before.closed & ~before.opened]
    new = np.r_[after.vm_max - after.vm_min, after.angle_max - after.angle_min, ~after.closed & ~after.opened]
    return float(np.mean(1 - new[old > 1e-4] / old[old > 1e-4])) if (old > 1e-4).any() else 0.0
