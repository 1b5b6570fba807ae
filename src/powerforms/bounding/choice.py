"""Which relaxations `certify` bounds a problem with."""

import contextlib

import attrs
import numpy as np

from powerforms.bounding.narrowing import widest_bounds
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.formulations.base import Formulation
from powerforms.formulations.model import Model
from powerforms.formulations.qc_mccormick import QCRecursiveMcCormick
from powerforms.formulations.radial import RadialBranchFlow
from powerforms.formulations.sdp import SDP
from powerforms.modelling.recipe import Recipe
from powerforms.modelling.tightened import Bounds
from powerforms.search.switching import Switching


@attrs.frozen(eq=False)
class Relaxation:
    """What to bound with. The recipe is without heuristic restrictions."""

    recipe: Recipe
    widest: Bounds
    light: Formulation
    strong: Formulation | None  # for when the light one stalls
    secure: bool = False  # there are limits after outages
    exact_at_leaves: bool = False  # then branching is all that it takes
    one_action: Switching | None = None  # if no more than one is allowed


class _McCormickSDP(QCRecursiveMcCormick, SDP):
    pass


def relaxation_for(recipe: Recipe, model: Model, chosen: Formulation | None = None) -> Relaxation:
    """`model` is the recipe's, in an exact formulation."""
    free = recipe.unrestricted(model)
    model = model if free is recipe else free.build()
    light, strong = (chosen, None) if chosen else usual_relaxations(free, model)
    switching = Switching.of(model)
    return Relaxation(
        free,
        widest_bounds(free.problem, model, np.inf),
        light,
        strong,
        model.declared.security.limits_flows,
        isinstance(light, RadialBranchFlow),
        switching if switching and switching.most_actions == 1 and len(model.declared.grids) == 1 else None,
    )


def usual_relaxations(recipe: Recipe, model: Model) -> tuple[Formulation, Formulation | None]:
    """The first that has all the variables which the problem names. The light ones have no `vm`."""
    choices: list[tuple[Formulation, Formulation | None]] = [(Arctangent(), ArctangentSDP())]
    if model.declared.is_radial and len(model.declared.grids) == 1:
        choices.insert(0, (RadialBranchFlow(), None))
    for light, strong in choices:
        with contextlib.suppress(AttributeError):
            if _names_voltages(model):
                recipe.varied(formulation=light).build()
            return light, strong
    return QCRecursiveMcCormick(), _McCormickSDP()


def _names_voltages(model: Model) -> bool:
    """Whether the problem's own terms hold any variable of the formulation but the dispatch."""
    declared = model.declared
    dispatch = {
        item.id for grid in declared.grids for name, item in grid.model.variables.items() if name in ("pg", "qg")
    }
    extras = [
        item
        for grid in declared.grids
        for item in (grid.model.p_extra, grid.model.q_extra)
        if hasattr(item, "variables")
    ]
    terms = (model.objective, *extras, *declared.own_constraints)
    return any(item.id in declared.of_formulation - dispatch for term in terms for item in term.variables())
