"""The lines of a summary that speak of outages."""

from collections.abc import Iterator
from typing import Any


def what_was_asked(solution: Any) -> Iterator[tuple[str, str]]:
    if solution.security != "none":
        yield "Security", solution.security


def what_remains(solution: Any) -> Iterator[tuple[str, str]]:
    yield from ()
