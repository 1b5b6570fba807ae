"""Which relaxations `certify` bounds a problem with."""

import numpy as np

from powerforms.bounds.bounding import Relaxation
from powerforms.bounds.narrowing import widest_bounds
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.formulations.base import Formulation
from powerforms.formulations.model import Model
from powerforms.formulations.qc_mccormick import QCRecursiveMcCormick
from powerforms.formulations.sdp import SDP
from powerforms.modelling.recipe import Recipe


class _McCormickSDP(QCRecursiveMcCormick, SDP):
    pass


def relaxation_for(recipe: Recipe, model: Model, chosen: Formulation | None = None) -> Relaxation:
    """`model` is the recipe's, in an exact formulation."""
    free = recipe.unrestricted(model)
    model = model if free is recipe else free.build()
    light, strong = (chosen, None) if chosen else usual_relaxations(free)
    return Relaxation(
        free, widest_bounds(free.problem, model, np.inf), light, strong, model.declared.security.limits_flows
    )


def usual_relaxations(recipe: Recipe) -> tuple[Formulation, Formulation]:
    """The light ones have no variable for a voltage's magnitude. A problem that names it gets QC."""
    try:
        recipe.varied(formulation=Arctangent()).build()
    except AttributeError:
        return QCRecursiveMcCormick(), _McCormickSDP()
    return Arctangent(), ArctangentSDP()
