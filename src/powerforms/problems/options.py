"""Options whose names a subclass from before their time may already use."""

from collections.abc import Callable
from typing import Any

import attrs


def giving_way(convert: Callable[[Any], Any] = lambda value: value) -> Any:
    """A converter with which a field gives way to a class attribute of its name, such as `hours = 24`."""

    def converted(value: Any, problem: Any, field: Any) -> Any:
        if not hasattr(type(problem), field.name):
            return convert(value)
        own = getattr(type(problem), field.name)
        return field.default if isinstance(own, property) else getattr(problem, field.name)

    return attrs.Converter(converted, takes_self=True, takes_field=True)
