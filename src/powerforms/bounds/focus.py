"""Where to tighten and where to split: wherever the relaxed point gains most by not being an AC one."""

from collections import Counter

import attrs
import numpy as np

from powerforms.bounds.prober import Target
from powerforms.bounds.region import Survey
from powerforms.modelling.bounds import Bounds


def most_useful(targets: list[Target], bounds: Bounds, found: Survey, asked: Counter[Target]) -> list[Target]:
    """The targets, best first, with less weight on any asked before."""
    if found.error is None:
        return targets
    branches = bounds.network.branches
    at_bus = np.bincount(np.r_[branches.from_bus, branches.to_bus], np.r_[found.error, found.error], len(bounds.vm_min))
    at_branch = found.error + 0.1 * (at_bus[branches.from_bus] + at_bus[branches.to_bus])
    weights = {"voltage": 0.3 * at_bus, "angle": at_branch, "open": at_branch}
    return sorted(targets, key=lambda target: -weights[target.kind][target.index[0]] / 3 ** asked[target])


def halves(bounds: Bounds, found: Survey) -> list[Bounds]:
    """Split the angle of the branch where the relaxed point errs most, or a voltage at its ends if that is wider."""
    assert found.error is not None
    branches, at = bounds.network.branches, int(np.argmax(found.error * ~bounds.opened))
    bus = max(branches.from_bus[at], branches.to_bus[at], key=lambda end: bounds.vm_max[end] - bounds.vm_min[end])
    by_angle = bounds.angle_max[at] - bounds.angle_min[at] > bounds.vm_max[bus] - bounds.vm_min[bus]
    name, index = ("angle", at) if by_angle else ("vm", bus)
    low, high = getattr(bounds, f"{name}_min").copy(), getattr(bounds, f"{name}_max").copy()
    low[index] = high[index] = (low[index] + high[index]) / 2
    return [attrs.evolve(bounds, **{f"{name}_min": low}), attrs.evolve(bounds, **{f"{name}_max": high})]
