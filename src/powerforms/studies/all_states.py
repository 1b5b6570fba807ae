"""Run the contingency analysis of a plan in each of its periods or states."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from powerforms.limits.violations import worst_first
from powerforms.network.data import Network
from powerforms.results.solution import Solution
from powerforms.runtime.clock import interrupted


def states_to_analyse(result: Solution | None) -> list[str | None]:
    """Return the names of a result's states if it has several. None stands for a main state that has no name."""
    if result is None or not result.states:
        return []
    is_named = any(state.bus.equals(result.bus) for state in result.states.values())
    names = [*result.states] if is_named else [None, *result.states]
    return names if len(names) > 1 else []  # type: ignore[return-value]


def findings_by_state(study: Any, network: Network, result: Solution) -> Iterator[tuple[str | None, Any]]:
    """Yield the name of each state and the findings of the `OutageStudy` in it, and stop early on Ctrl-C."""
    for state in states_to_analyse(result):
        yield state, study.of(network, result.in_state(state), lists_violations=True)
        if interrupted.is_set():
            return


def joined_violations(tables: Mapping[str | None, pd.DataFrame]) -> pd.DataFrame:
    """Return the violations of all states as one table, the worst first, with a last column `state`."""
    weights = {name: own for table in tables.values() for name, own in table.attrs.get("limits_checked", {}).items()}
    joined = worst_first((table.assign(state=state) for state, table in tables.items()), weights)
    return joined if len(joined) else joined.assign(state=None)
