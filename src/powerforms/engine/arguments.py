"""The arguments of `solve` that have no effect on the model at hand, or that do not fit it."""

from typing import Any

from powerforms.building.build import signature
from powerforms.errors import InputError
from powerforms.formulations.base import Formulation
from powerforms.model.model import Model
from powerforms.network.busbars import with_couplers
from powerforms.network.data import Network
from powerforms.network.fingerprint import ordered_fingerprint
from powerforms.reductions.spec import ModelSpec

DEFAULT_GAP = 1e-4


def ignored_arguments(
    formulation: Formulation, may_share_work: bool, gap: float, seed: int, executor: Any
) -> list[str]:
    """Return a note for each argument that has no effect. `workers` is only an upper limit, so it gets none."""
    is_exact = formulation.kind == "exact"
    notes = []
    if is_exact and gap != DEFAULT_GAP:
        notes.append("The argument gap has no effect on an AC solve, which proves no bound. certify works to a gap.")
    if not is_exact and seed:
        notes.append("The argument seed has no effect on a convex model: only the AC search makes random choices.")
    if executor is not None and not (is_exact and may_share_work):
        notes.append(
            "The argument executor has no effect, as this model is solved in the calling process. Only certify and "
            "the AC search over integer variables, without model=, hand out tasks."
        )
    return notes


def notes_on_given_model(spec: ModelSpec, model: Model) -> list[str]:
    """Refuse a model of another network. Return a note if it was built with other options or another formulation."""
    problem, builder = spec.problem, model.declared.problem
    if builder is None or builder is problem:
        return []
    if not _is_same(problem.network, builder.network):
        spec.declare()  # Its `define` may still add branches, as the builder's has done.
        if not _is_same(problem.network, builder.network):
            raise InputError(
                "the model was built for another network than this problem has: pass what this problem's build() "
                "returns, as a model holds the loads and limits that it was built with"
            )
    if signature(builder) == signature(problem) and repr(builder.formulation) == repr(problem.formulation):
        return []
    return [
        f"The model was built by {signature(builder)} in {type(builder.formulation).__name__}, and is solved as it "
        "is. The options and the formulation of the problem that solves it have no effect."
    ]


def _is_same(first: Network, second: Network) -> bool:
    """Return whether the second network is the first, apart from any selector switches that a build has added."""
    if second.given.busbars and not first.given.busbars:
        try:
            first = with_couplers(first, [(each.station, each.moved) for each in second.given.busbars])
        except (IndexError, KeyError):  # The first network lacks those stations.
            return False
    return first is second or ordered_fingerprint(first) == ordered_fingerprint(second)
