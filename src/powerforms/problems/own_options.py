"""How a type checker tells a built-in problem from a user's subclass. Nothing here has an effect at run time.

`certify` hands its `**options` to a problem class. For a built-in class they are known, so a misspelt one is an error.
A subclass may add options of its own, so it must take any. Python's types cannot say "this class, but no subclass of
it" directly, so the classes carry a marker whose type depends on the class through which it is read.
"""

from collections.abc import Callable
from typing import Any, Generic, ParamSpec, Protocol, TypeVar, cast, overload

_Class = TypeVar("_Class")
_Other = TypeVar("_Other", contravariant=True)
_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result", covariant=True)


class _BaseOf(Protocol[_Other]):
    """A problem class of which `_Other` is a subclass, or which is `_Other` itself. See `Problem._is_base_of`."""

    def _is_base_of(self, other: _Other, /) -> None: ...


class _IsSubclass:
    """The type of the marker when it is read through a user's subclass."""


class SubclassMarker(_IsSubclass, Generic[_Class]):
    """A class attribute that reads as None on the built-in `_Class`, and as `_IsSubclass` on any subclass of it."""

    @overload
    def __get__(self, instance: object, owner: type[_BaseOf[_Class]]) -> None: ...

    @overload
    def __get__(self, instance: object, owner: type) -> _IsSubclass: ...

    def __get__(self, instance: object, owner: type) -> Any:
        raise NotImplementedError("the marker exists only for type checkers")


class _OwnProblem(Protocol):
    @property
    def _subclass_marker(self) -> _IsSubclass: ...


class _TakesAnyProblem(Protocol[_Parameters, _Result]):
    @overload
    def __call__(self, problem: type[_OwnProblem] | _OwnProblem, network: Any = None, **options: Any) -> _Result: ...

    @overload
    def __call__(self, *arguments: _Parameters.args, **options: _Parameters.kwargs) -> _Result: ...


def with_own_options(function: Callable[_Parameters, _Result]) -> _TakesAnyProblem[_Parameters, _Result]:
    """Let a function that is typed for the built-in problems take any options together with a user's problem."""
    return cast(_TakesAnyProblem[_Parameters, _Result], function)
