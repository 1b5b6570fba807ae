"""What a solve needs for its security level before it starts, and says of it afterwards."""

from typing import Any

import attrs

from powerforms.errors import some
from powerforms.formulations.model import Model
from powerforms.modelling.recipe import Recipe
from powerforms.modelling.values import Values
from powerforms.runtime.clock import Clock
from powerforms.security.baseline import cheapest_point
from powerforms.security.outages import listed_outages


def with_baseline(recipe: Recipe, model: Model, clock: Clock) -> Recipe:
    """It is found once, here, so that every worker holds plans to the same limits."""
    if model.declared.security.level != "no-worse" or recipe.baseline is not None:
        return recipe
    return attrs.evolve(recipe, baseline=cheapest_point(model.declared.grids[0].posed, clock))


def security_notes(recipe: Recipe, model: Model) -> list[str]:
    declared, network, notes = model.declared, model.declared.grids[0].posed, []
    if declared.security.level != "none" and len(passed := listed_outages(network, declared.security.outages)[1]):
        notes.append(
            f"Passed over {len(passed)} outages that split the grid as given: {some(network.branches.id[passed])}."
        )
    if declared.security.level == "no-worse" and recipe.baseline is None:
        notes.append(
            "No AC-OPF solution of the grid as given was found, so there is no baseline and the limits are strict."
        )
    return notes


def security_fields(recipe: Recipe, model: Model, values: Values | None) -> dict[str, Any]:
    """Those of a `Solution`."""
    return {"security": model.declared.security.level}
