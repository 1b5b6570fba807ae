"""Options whose names a subclass from before their time may already use."""

from collections.abc import Callable
from typing import Any

import attrs

from powerforms.building.build import ADDED
from powerforms.errors import InputError


def later_option(default: Any, converter: Callable[[Any], Any] = lambda value: value, validator: Any = None) -> Any:
    """A field that gives way to a class attribute of its name, such as `hours = 24`."""

    def converted(value: Any, problem: Any, field: Any) -> Any:
        if not hasattr(type(problem), field.name):
            return converter(value)
        own = getattr(type(problem), field.name)
        return field.default if isinstance(own, property) else getattr(problem, field.name)

    def validate(problem: Any, field: Any, value: Any) -> None:
        if validator and not hasattr(type(problem), field.name):
            validator(problem, field, value)

    convert = attrs.Converter(converted, takes_self=True, takes_field=True)
    return attrs.field(default=default, converter=convert, validator=validate, metadata=ADDED)


def instances_of(kind: type, option: str) -> Callable[[Any], tuple[Any, ...]]:
    """Return a converter from one instance of a class, from a list of them or from None to a tuple of them."""

    def convert(value: Any) -> tuple[Any, ...]:
        items = tuple(value) if isinstance(value, list | tuple) else () if value is None else (value,)
        for item in items:
            if not isinstance(item, kind):
                raise InputError(f"{option} is a list of powerforms.{kind.__name__} objects, and {item!r} is none")
        return items

    return convert
