"""Whether a model is exactly that of a built-in problem, whichever class has built it.

A subclass may override `define` or `build`, and still add nothing to the model. So the class says nothing. Instead,
the parts of the model are listed whenever built-in code hands it to a user's, and compared when it comes back.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from powerforms import compat
from powerforms.errors import InputError
from powerforms.model.model import Model
from powerforms.results.options import CUSTOM
from powerforms.runtime import work

Define = TypeVar("Define", bound=Callable[..., None])


def built_in(name: str) -> Callable[[Define], Define]:
    """Mark a `define` as the statement of the built-in problem with this name."""

    def decorate(define: Any) -> Any:
        @functools.wraps(define)
        def marked(problem: Any, model: Model) -> None:
            take_back(model)
            define(problem, model)
            model.declared.built_in_statements.append(name)
            hand_over(model)

        return marked

    return decorate


def hand_over(model: Model) -> None:
    """Record the parts of the model, before a user's code may change it."""
    model.declared.parts_handed_over = _parts(model)


def take_back(model: Model) -> None:
    """Record whether a user's code has changed the model since `hand_over`."""
    before, after = model.declared.parts_handed_over, _parts(model)
    if len(before) != len(after) or any(old is not new for old, new in zip(before, after, strict=True)):
        model.declared.is_changed_by_user = True


def posed_as(model: Model) -> str:
    """Return the built-in problem that the model is, also in its limits and costs, or "custom"."""
    if model.declared.is_changed_by_user or len(model.declared.built_in_statements) != 1:
        return CUSTOM
    problem = model.declared.problem
    if compat.overrides(problem, "posed_network"):
        base: Any = next(owner for owner in type(problem).__mro__ if compat.is_built_in(owner))
        with work.free_of_charge():  # or the subclass would get less work done than its parent
            try:
                built_in_network = base.posed_network(problem)
            except InputError:  # only the subclass gives these options a meaning
                return CUSTOM
            if problem.posed_network().fingerprint() != built_in_network.fingerprint():
                return CUSTOM
    return model.declared.built_in_statements[0]


def _parts(model: Model) -> list[Any]:
    """List the objects that make up the model. The methods of a model add or replace them, and never edit one."""
    declared = model.declared
    variables = list(model.keyed_variables().values())
    return [
        model.network,
        model.objective,
        model.p_extra,
        model.q_extra,
        *variables,
        *(model.domain(variable) for variable in variables),
        *model.all_constraints(),
        declared.security,
        declared.taps,
        *declared.grids,
        *declared.levers,
        *declared.limits,
        *declared.restrictions,
        *declared.reports.values(),
        *(shape for shapes in declared.shapes_by_status.values() for shape in shapes),
    ]
