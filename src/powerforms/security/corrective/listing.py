"""The corrective actions of a finished plan, each reduced to the least redispatch."""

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
    """Yield the rows of `Solution.remedies`, with each remedy reduced to the least redispatch.

    The search for a plan accepts any remedy that is secure. Here the moves of all remedies are reduced first, and other
    switching actions are tried afterwards. A remedy that leaves a limit violated stays as it is, because the objective
    depends on it.
    """
    levers = criterion.scope.levers
    assert levers is not None
    flows = criterion.flows(criterion.operation(point))
    found = dict(remedies)
    for may_switch in (False, True):
        for number, remedy in found.items():
            if clock.expired or (may_switch and not levers.changes_grid):
                break
            if (state := flows.partly(criterion.outages[number], 1.0)) is not None:
                contingency = PostContingency(criterion, flows, number, state, set(), is_paid=False)
                if (known := contingency.after(remedy)) is not None and known.is_secure:
                    least = RemedySearch(contingency, "least", clock).best(remedy, may_switch)
                    found[number] = least.remedy if least.is_secure else remedy
    for number, remedy in sorted(found.items()):
        if not remedy.is_empty:
            yield {"id": criterion.outages[number].id, **levers.as_row(flows.network, flows.operation, remedy)}
