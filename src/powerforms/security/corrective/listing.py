"""The remedies of a finished plan, each trimmed to the least redispatch."""

from collections.abc import Iterator, Mapping
from typing import Any

from powerforms.network.point import Point
from powerforms.runtime.clock import Clock
from powerforms.security.corrective.options import Remedy
from powerforms.security.corrective.search import RemedySearch
from powerforms.security.corrective.state import PostContingency
from powerforms.security.criterion import Criterion


def trimmed(
    criterion: Criterion, point: Point, remedies: Mapping[int, Remedy], clock: Clock
) -> Iterator[dict[str, Any]]:
    """Rows of `Solution.remedies`. One that leaves a limit broken stays as it is, since the objective counts on it.

    The search for a plan takes any remedy that holds. The moves of all are trimmed before other actions are tried.
    """
    levers = criterion.scope.levers
    assert levers is not None
    flows, found = criterion.flows(criterion.operation(point)), dict(remedies)
    for may_switch in (False, True):
        for number, remedy in found.items():
            if clock.expired or (may_switch and not levers.changes_grid):
                break
            if (state := flows.partly(criterion.outages[number], 1.0)) is not None:
                aftermath = PostContingency(criterion, flows, number, state, set(), is_paid=False)
                if (known := aftermath.after(remedy)) is not None and known.is_secure:
                    least = RemedySearch(aftermath, "least", clock).best(remedy, may_switch)
                    found[number] = least.remedy if least.is_secure else remedy
    for number, remedy in sorted(found.items()):
        if not remedy.is_empty:
            yield {"id": criterion.outages[number].id, **levers.as_row(flows.network, flows.operation, remedy)}
