"""The best plans that split one bus each."""

import attrs

from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.splits import tasks
from powerforms.engine.heuristics.splits.plans import SplitModels, SplitPlan
from powerforms.network.busbars import Assignment
from powerforms.runtime.clock import Clock
from powerforms.runtime.scheduling import Steps
from powerforms.runtime.shipping import Shared

_CANDIDATES = 60  # splits that are solved: those with the best estimates
_PER_MODEL = 6  # couplers, each at another bus


def best_single_splits(models: SplitModels, unsplit: SplitPlan, found: list[SplitPlan], clock: Clock) -> Steps:
    """Solve the most promising splits of a plan without any. Keep in `found` the best one of each bus that saves."""
    (estimates,) = yield [(tasks.propose_splits, Shared(attrs.evolve, models), unsplit, set(), 0, 0.0, (0, 1), clock)]
    batches: list[dict[int, Assignment]] = []
    for at, moved in sorted(estimates or (), key=lambda choice: -estimates[choice])[:_CANDIDATES]:
        batch = next((each for each in batches if at not in each and len(each) < _PER_MODEL), None)
        if batch is None:
            batches.append({at: moved})
        else:
            batch[at] = moved
    cutoff = unsplit.value - SEARCH.least_saving * abs(unsplit.value)
    best: dict[int, SplitPlan] = {}
    for batch in batches:
        source = models.source(models.spec_with(batch))
        replies = yield [
            (tasks.screen_splits_in_turn, source, unsplit, [at], best[at].value if at in best else cutoff, clock, clock)
            for at in batch
        ]
        best |= {at: reply[1] for at, reply in zip(batch, replies, strict=True) if reply and reply[1]}
        found[:] = best.values()
