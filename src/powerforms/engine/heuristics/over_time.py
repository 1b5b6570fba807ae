"""Local search among topologies that follow each other in time, with few switchings allowed between them.

A flip in a single period uses up two of those switchings, so the usual searches would hardly move. Here one of them
searches for the best topology to keep throughout. It alternates with moves that change a whole run of consecutive
periods at once.
"""

import contextlib
from collections.abc import Iterator

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.branch_exchange import BranchExchange, Feeder
from powerforms.engine.heuristics.iterated import IteratedLocalSearch
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trial, Trials
from powerforms.runtime import work
from powerforms.solvers.program import Result

_HEAD_START = 30  # The search for one topology makes this many steps before the other moves start.
_TURNS = 5  # While that search is systematic, the other moves get one step in this many.
_DRAWS = 20  # This many moves are drawn for each one that is solved.
_RETURN_CHANCE = 0.2  # The chance of returning to the best plan from a more expensive one.
_UPHILL = 0.05  # An accepted plan is typically more expensive by at most this share of the saving so far.


def throughout(switching: Switching) -> Switching:
    """Return the topologies that are the same in all periods, in which a branch's statuses form one group."""
    count, size = len(switching.parts), switching.parts[0].branches.stop
    first, *later = switching.parts
    still = switching.integer_bounds(switching.start, switching.start)
    is_decided = (switching.leader < 0) & (still[0] == still[1])  # These are the columns that count the changes.
    return attrs.evolve(
        switching,
        parts=(first, *(attrs.evolve(part, shapes=()) if part.is_radial else part for part in later)),
        fixed=np.tile(switching.fixed.reshape(count, size).any(axis=0), count),
        group=switching.group % size,
        leader=np.where(switching.leader < 0, -1, switching.leader % size),
        lower=np.where(is_decided, still[0], switching.lower),
        upper=np.where(is_decided, still[1], switching.upper),
    )


class SearchOverTime(LocalSearch):
    """A search that alternates between one topology for all periods and changes to runs of periods."""

    def _begin(self, ac: ACModel) -> Phase:
        self._switching = switching = Trials(ac).switching
        self._throughout = throughout(switching)
        self._count = len(switching.parts)
        is_radial = switching.parts[0].is_radial
        kind = BranchExchange if is_radial else IteratedLocalSearch
        self._steady: LocalSearch = kind(int(self.random.integers(2**31)), self.start, self.place)
        grids = {grid.name: grid for grid in ac.model.declared.grids}
        self._feeders = [Feeder(grids[part.states[0]].posed) for part in switching.parts if is_radial]
        self._current: Trial | None = None
        self._seen: set[bytes] = set()
        self._steps = 0
        return Phase.RUNS

    def _move(self, ac: ACModel) -> None:
        self._steps += 1
        steady, trials = self._steady, Trials(ac, self.random)
        is_early = self._steps < _HEAD_START or steady.phase is Phase.DESCENT
        turns = _TURNS if steady.phase in (Phase.ENUMERATION, Phase.LOOKAHEAD) else 2
        if steady.phase is not Phase.EXHAUSTED and (is_early or self._steps % turns):
            with _keeping_one_topology(ac, self._throughout):
                steady.step(ac)
            self._record(ac, steady.best)
        elif not (self._throughout.others.any() and self._reround(trials)):
            trials.count_a_move()
            self._change_a_run(trials)

    def _record(self, ac: ACModel, result: Result) -> None:
        """Keep the result as the best one if it is cheaper, with a penalty that rules out useless switchings."""

        def cost(found: Result) -> float:
            trial = Trials(ac, self.random).of(found)
            closed = trial.closed.reshape(len(Trials(ac).switching.parts), -1)
            return trial.penalised_cost + SEARCH.least_saving * abs(found.value) * (closed[1:] != closed[:-1]).sum()

        if result.x is not None and (self.best.x is None or cost(result) < cost(self.best)):
            self.best = result

    def _change_a_run(self, trials: Trials) -> None:
        """Solve a proposed change, and accept it as in simulated annealing."""
        random = self.random
        best = trials.of(self.best) if self.best.x is not None else None
        if best and (self._current is None or random.random() < _RETURN_CHANCE):
            self._current = best
        if (closed := self._proposal(trials)) is None:
            return
        self._seen.add(np.packbits(closed).tobytes())
        if (current := self._current) is None:
            self._record(trials.ac, trials.solve(closed).result)
            return
        cost = current.penalised_cost
        trial = trials.screen(closed, current.result, cost + SEARCH.uphill_cutoff * abs(cost))
        saving = SEARCH.assumed_saving * abs(cost) if self.start.x is None else self.start.value - self.best.value
        if trial.feasible and trial.penalised_cost < cost + random.exponential(_UPHILL * max(saving, 0)):
            self._current = trial
            self._record(trials.ac, trial.result)

    def _proposal(self, trials: Trials) -> Array | None:
        """Return an allowed, untried sequence of topologies, or None.

        A relaxation's solution comes first. Otherwise it is a random move, and half of the time the one with the
        highest estimated saving among several.
        """
        current, switching = self._current, self._switching
        closed = current.closed if current else switching.start
        savings = trials.estimated_savings(current) if current else np.zeros(len(closed))
        drawn = [self._drawn(closed.reshape(self._count, -1), savings).ravel() for _ in range(_DRAWS)]
        if self.random.random() < 0.5:
            drawn.sort(key=lambda other: -savings[other != closed].sum())
        if self.guesses:
            drawn.insert(0, trials.status_in(self.guesses.pop()) > 0.5)
        fresh = (other for other in drawn if (other != closed).any() and np.packbits(other).tobytes() not in self._seen)
        return next(filter(switching.allows, fresh), None)

    def _drawn(self, closed: Array, savings: Array) -> Array:
        """Draw a move in which a run of periods adopts one period's topology, or a change to it.

        `closed` and the result have a row for each period.
        """
        work.TOPOLOGY_DRAW.charge(closed.size)
        random, size = self.random, closed.shape[1]
        run = self._run(closed)
        period = random.integers(run.start, run.stop)
        changed = closed.copy()
        if random.random() < 0.25:
            changed[run] = closed[np.clip(random.choice([run.start - 1, period, run.stop]), 0, self._count - 1)]
            return changed
        flips = self._flips(closed[period], period, savings.reshape(closed.shape)[run].sum(axis=0))
        members = np.flatnonzero(np.isin(self._throughout.group[:size], self._throughout.group[flips]))
        changed[run, members] = ~closed[period, members]
        if random.random() < 0.3 and len(moved := np.flatnonzero((closed != closed[0]).any(axis=0))):
            # Holding these branches constant frees their switchings for this run.
            branches = moved if self._feeders else random.choice(moved, 1)
            kept = np.setdiff1d(branches, members)
            changed[:, kept] = closed[period, kept]
        return changed

    def _run(self, closed: Array) -> slice:
        """Draw a run of periods. Its ends favour those of the horizon, and the times of existing switchings."""
        is_free = np.r_[True, (closed[1:] != closed[:-1]).any(axis=1), True]
        weights = np.where(is_free, 1 / is_free.sum(), 1 / max((~is_free).sum(), 1))
        return slice(*np.sort(self.random.choice(len(weights), 2, replace=False, p=weights / weights.sum())))

    def _flips(self, closed: Array, period: int, savings: Array) -> list[int]:
        """Draw one period's flips: a branch exchange if it is radial, and else a new action, an undoing, or both."""
        random, groups = self.random, self._throughout.free_groups
        if self._feeders:
            options = sorted(self._feeders[period].exchanges(closed, np.isin(np.arange(len(closed)), groups))[1])
            return list(options[int(len(options) * random.random() ** SEARCH.exchange_bias)][1:]) if options else []
        if not len(groups):
            return []
        ranked = groups[np.argsort(-savings[groups])]
        new = [ranked[int(len(ranked) * random.random() ** SEARCH.exchange_bias)]]
        taken = groups[(closed != self._switching.start[: len(closed)])[groups]]
        undone = [*random.permutation(taken)[:1]]
        kinds_of_move = [new, undone or new, new + undone]
        return kinds_of_move[random.integers(len(kinds_of_move))]


@contextlib.contextmanager
def _keeping_one_topology(ac: ACModel, switching: Switching) -> Iterator[None]:
    """Let the model allow only these topologies within the context."""
    own = ac.switching
    ac.switching = switching
    try:
        yield
    finally:
        ac.switching = own
