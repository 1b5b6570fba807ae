"""A contingency as a user names it, and the outage that it is in one network."""

from typing import Any

import attrs

from powerforms.network.given import Id


def _elements(value: Any) -> tuple:
    return tuple(value) if isinstance(value, list | tuple | set | frozenset) else (value,)


@attrs.frozen
class Contingency:
    """Elements that are lost together, by their ids or names."""

    name: Id
    elements: tuple = attrs.field(converter=_elements)


@attrs.frozen
class Outage:
    """What a contingency takes out of one network. Buses, branches and generators are positions in its tables."""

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
