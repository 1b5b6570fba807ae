"""The one rule by which a bound of some model becomes a bound of the problem that the user posed.

A bound comes back only through equivalences and relaxations. A bound under the problem's own heuristic restrictions
is reported too, but under another name.
"""

import attrs
import numpy as np

from powerforms.model.model import Model
from powerforms.reductions.spec import ModelSpec


@attrs.frozen
class Bound:
    """A lower bound on the cost of the posed AC problem. Plus infinity says that the problem has no plan.

    Only `carry_back` makes one with a value.
    """

    value: float = -np.inf
    restrictions: tuple[str, ...] = ()  # it holds only for the plans that obey these heuristic restrictions
    is_cutoff: bool = False  # it is the cutoff of tightened bounds, below which the model has no point

    @property
    def proves_infeasibility(self) -> bool:
        """Whether the posed problem is proven to have no plan."""
        return self.value == np.inf and not self.restrictions


def carry_back(value: float, spec: ModelSpec, model: Model | None = None) -> Bound:
    """Return what a lower bound on the optimum of the spec's model proves about the posed AC problem.

    The `model` shows which heuristic restrictions were applied. Without it, the spec must have none.
    """
    is_approximate = spec.problem.formulation.kind == "approximation"
    if is_approximate or not all(reduction.kind.keeps_bounds for reduction in spec.reductions):
        return Bound()
    restrictions = tuple(model.declared.restrictions) if model else ()
    tightened = spec.problem.bounds
    if tightened is not None and value > tightened.cutoff:  # the model lacks all plans that cost more
        return Bound(tightened.cutoff, restrictions, is_cutoff=True)
    return Bound(value, restrictions)
