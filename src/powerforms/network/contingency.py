"""A contingency as a user names it, and the outage that it is in one network."""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import attrs

from powerforms.network.given import Id

WORDS = ("branches", "generators", "all")
MOST_OUTAGES = 250_000  # in one file


def _elements(value: Any) -> tuple:
    if isinstance(value, set | frozenset):
        return tuple(sorted(value, key=str))
    return tuple(value) if isinstance(value, Iterable) and not isinstance(value, str | bytes) else (value,)


@attrs.frozen
class Contingency:
    """A named group of elements that are lost together.

    Parameters
    ----------
    name : int or str
        The name under which results list the contingency.
    elements : list of int or str
        The ids or names of the branches, generating units and buses that are lost. A single id needs no list.

    Examples
    --------
    >>> import powerforms as pf
    >>> pf.Contingency("common tower", [1, 4])
    Contingency(name='common tower', elements=(1, 4))
    """

    name: Id
    elements: tuple = attrs.field(converter=_elements)


@attrs.frozen
class Numbered:
    """An element as PSS/E names it: by the numbers of its buses, and its circuit or unit id."""

    kind: Literal["branch", "winding", "unit", "bus"]  # a winding is the one at the first bus
    buses: tuple[int, ...]
    circuit: str = "1"
    where: str = attrs.field(default="", eq=False, repr=False)  # file and line, for messages

    def __str__(self) -> str:
        if self.kind in ("unit", "bus"):
            return f"unit {self.circuit} at " * (self.kind == "unit") + f"bus {self.buses[0]}"
        return f"branch {'-'.join(map(str, self.buses))} circuit {self.circuit}"


class Doubt(NamedTuple):
    """A cell of a file whose reading can only be checked against a network.

    The cell was not read as an entry, which was wrong if it names an element other than the one `beside` it. With
    `buses`, the cell was read as an entry, which was wrong if that element is not connected to those buses.
    """

    where: str
    text: str
    beside: str | None = None
    buses: tuple[int, ...] = ()


class Skipped(NamedTuple):
    """An outage in a file that does something which is not modelled, such as a change of load."""

    name: Id
    reason: str


class Listed(tuple):
    """The entries of a file, with notes on how it was read. It equals the plain tuple, and has its repr."""

    notes: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    skipped: tuple[Skipped, ...] = ()

    @classmethod
    def of(
        cls,
        entries: Iterable,
        notes: Iterable[str],
        doubts: Iterable[Doubt] = (),
        skipped: Iterable[Skipped] = (),
    ) -> "Listed":
        """Create a list of entries with its notes, doubtful cells and skipped outages."""
        listed = cls(entries)
        listed.notes, listed.doubts, listed.skipped = tuple(notes), tuple(doubts), tuple(skipped)
        return listed


def notes_of(entries: Any) -> tuple[str, ...]:
    """Return the notes on how a list of outages or costs was read, if it came from a file."""
    return entries.notes if isinstance(entries, Listed) else ()


@attrs.frozen
class Outage:
    """The elements that a contingency removes from one network, as positions in the network's tables."""

    id: Id
    branches: tuple[int, ...] = ()
    # The part of each branch that is lost: less than 1 where it stands for several circuits.
    shares: tuple[float, ...] = attrs.Factory(lambda self: (1.0,) * len(self.branches), takes_self=True)
    generators: tuple[int, ...] = ()
    fixed_units: tuple[Id, ...] = ()  # keys of `Given.fixed_units`
    # Lost with all that stands at them, so that their loss splits nothing: a star point, or a faulted bus. Their
    # branches are among `branches`, and their generators among `generators`.
    buses: tuple[int, ...] = ()

    @property
    def opened(self) -> list[int]:
        """The branches of which no circuit is left."""
        return [branch for branch, share in zip(self.branches, self.shares, strict=True) if share == 1]
