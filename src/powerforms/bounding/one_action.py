"""Where one action is all that is allowed: branch on which it is.

The on/off relaxation spreads one opening thinly over many lines, and so frees every loop. With its topology fixed, a
model has no such slack. So the actions that the relaxation makes most use of become regions of their own, and one
solve bounds all that are left. It often discards them together.
"""

from collections.abc import Callable

import attrs
import numpy as np

from powerforms.bounding.bench import STRONG_COST, Bench
from powerforms.bounding.prober import Prober
from powerforms.bounding.region import Region, first_bound, survey
from powerforms.bounding.rounds import tighten
from powerforms.runtime.scheduling import Steps
from powerforms.runtime.shipping import Shared
from powerforms.search.switching import Switching

_TIGHTENING = 0.04  # of the time left, first: it finds lines that cannot open at a fraction of the cost
_ACTIONS_A_WORKER = 6  # that are split off at a time


def can_afford_each_action(bench: Bench, region: Region) -> bool:
    """With outages, each topology would need states of its own."""
    seconds = region.bounds.free_lines * bench.pace / 2
    return bool(bench.relaxation.one_action) and not bench.relaxation.secure and seconds < bench.workers * bench.left


def action_by_action(bench: Bench, region: Region, add: Callable[[Region], None]) -> Steps:
    """The region ends as the topology without any action, unless it is discarded first."""
    switching = bench.relaxation.one_action
    assert switching is not None
    yield from tighten(bench, region, min(_TIGHTENING * bench.left, region.bounds.free_lines * bench.pace / 8))
    if bench.strengthen(region, region.bounds.free_lines / (2 * STRONG_COST)):
        yield from bench.survey(region)
    while bench.is_open(region) and region.survey.has_choices and region.bounds.free_lines:
        leaves, rest = _split(switching, region, _ACTIONS_A_WORKER * bench.workers)
        calls = [
            (
                first_bound,
                Shared(Prober, bench.recipe(leaf, region.strong), family="relaxation"),
                bench.cutoff,
                bench.clock,
            )
            for leaf in leaves
        ]
        found, *bounds = yield [(survey, bench.source(rest), bench.clock), *calls]
        for leaf, bound in zip(leaves, bounds, strict=True):
            leaf.bound = max(leaf.bound, -np.inf if bound is None else bound)
            if bench.is_open(leaf):
                add(leaf)
        region.bounds, region.agenda = rest.bounds, None
        yield from bench.survey(region, found)


def _split(switching: Switching, region: Region, count: int) -> tuple[list[Region], Region]:
    bounds, found, start = region.bounds, region.survey, switching.start
    groups = np.unique(switching.group[~bounds.closed & ~bounds.opened])
    if found.integers is not None:
        groups = groups[np.argsort(-abs(found.integers[found.status] - start)[groups])]
    leaves = [
        Region(attrs.evolve(bounds, closed=closed, opened=~closed), region.bound)
        for closed in (switching.flipped(start, [group]) for group in groups[:count])
        if switching.allows(closed) and not (bounds.closed & ~closed | bounds.opened & closed).any()
    ]
    settled = np.isin(switching.group, groups[:count]) & ~bounds.closed & ~bounds.opened
    rest = attrs.evolve(bounds, closed=bounds.closed | settled & start, opened=bounds.opened | settled & ~start)
    return leaves, attrs.evolve(region, bounds=rest)
