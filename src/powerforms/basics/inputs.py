"""The types of the values that a user passes to the public interface.

They are structural, so that they need no stubs for pandas or pandapower. Without stubs a `DataFrame` is `Any` to a type
checker, and a union with `Any` would accept every mistake.
"""

from collections.abc import Iterator, Mapping
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from powerforms.basics.files import PathLike

_Item = TypeVar("_Item", covariant=True)


class Items(Protocol[_Item]):
    """A list, tuple, set, range, array, series or index, but no string.

    A string does not fit because its `in` operator takes only strings. That keeps `taps="al"` from passing as a list.
    """

    def __iter__(self) -> Iterator[_Item]: ...

    def __contains__(self, item: object, /) -> bool: ...


class Table(Protocol):
    """A pandas `DataFrame`."""

    @property
    def columns(self) -> Any:
        """The labels of the columns."""


Count = int | np.integer[Any]
Number = float | np.floating[Any] | np.integer[Any]
Ids = Items[Count | str] | Iterator[Count | str]
IdsOrAll = Ids | Literal["all"]
IdsOrSwitches = Ids | Literal["switches"]

# A word such as "generators", a file, a list of ids or of groups of ids, or such groups by name.
Outages = PathLike | Items[Any] | Iterator[Any] | Mapping[Any, Any]
# A file, or the price of each generator by its id. The tuple is the form in which a problem keeps them.
Costs = PathLike | Mapping[Any, Any] | tuple[tuple[str, float, float], ...]
