"""Where to split: wherever the relaxed point gains most by not being an AC one."""

import attrs
import numpy as np

from powerforms.bounding.region import Survey
from powerforms.modelling.tightened import Bounds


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
