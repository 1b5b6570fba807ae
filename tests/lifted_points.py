"""Whether a problem's relaxation holds a true AC point."""

from powerforms.reductions.spec import ModelSpec
from powerforms.studies.check import miss_of_point


def violated_group(problem, point):
    """The name of the constraint group that cuts the point off, or None."""
    miss = miss_of_point(ModelSpec(problem), point)
    return miss and miss.group
