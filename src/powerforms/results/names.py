"""The table `Solution.names`: what the source calls the elements that a summary speaks of."""

from typing import Any

import attrs

from powerforms.network.data import Network
from powerforms.results.columns import table

_ELEMENT_OF_LIMIT = {"rating": "branch", "least voltage": "bus", "greatest voltage": "bus"}


def element_of_limit(limit: str) -> str | None:
    """Return "branch" or "bus" for a limit in a table of violations, or None for a limit that the user gave."""
    return _ELEMENT_OF_LIMIT.get(limit)


def with_names(solution: Any, network: Network) -> Any:
    """Return the result with the names of its units, its moved taps, and the elements that stay beyond a limit."""
    given = network.given
    violated = solution.remaining.element
    kinds = solution.remaining.limit.map(_ELEMENT_OF_LIMIT)
    taps = [label for tables in (solution, *solution.states.values()) for label in tables.taps.index]
    mentioned = {
        "generator": (given.unit_names, solution.gen.index.tolist()),
        "branch": (given.names, [*taps, *violated[kinds == "branch"]]),
        "bus": (given.bus_names, violated[kinds == "bus"]),
    }
    rows = [
        (label, element, str(names[label]))
        for element, (names, labels) in mentioned.items()
        for label in dict.fromkeys(labels)
        if names.get(label) and names[label] != str(label)
    ]
    if not rows:
        return solution
    ids, *columns = zip(*rows, strict=True)
    return attrs.evolve(solution, names=table("names", ids, columns))


class Names:
    """The descriptions of the elements of one result, with the names that the source gives them."""

    def __init__(self, solution: Any = None) -> None:
        rows = () if solution is None else solution.names.itertuples()
        self._names = {(row.element, row.Index): row.name for row in rows}

    def of(self, element: str, label: Any) -> str:
        """Return words such as "generator 3 (CEDAR)". An id that is text already names its kind of element."""
        words = label if isinstance(label, str) else f"{element} {label}"
        return words + self.in_brackets(element, label)

    def of_limit(self, limit: str, label: Any) -> str:
        """Return the words for the element in a row of violations, whose kind follows from the limit."""
        element = element_of_limit(limit)
        return self.of(element, label) if element else str(label)

    def in_brackets(self, element: str, label: Any) -> str:
        """Return the name in brackets after a space, or nothing if the element has none."""
        name = self._names.get((element, label))
        return f" ({name})" if name else ""
