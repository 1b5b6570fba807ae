"""Iterated local search over topologies, one region at a time."""

import itertools

import attrs
import numpy as np

from powerforms.search import moves
from powerforms.search.ac_model import Bench, Plan
from powerforms.search.descent import Descent, Trial
from powerforms.search.switching import Switching
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result

_REPAIRS = 15  # solves that may go into mending an infeasible kick
_DETAIL = 0.05  # within an episode, flips that promise less than this share of its warmth are left for later
_ENUMERATED = 400  # topologies; with no more than these, all are solved


@attrs.define
class _Episode:
    kicks: int  # how many are left
    warmth: float = 0.0  # how much dearer a new home may typically be
    regional: bool = False
    hinted: bool = False
    origin: Trial | None = None  # the best plan when the episode began
    home: Trial | None = None  # the local optimum that kicks start from
    find: Trial | None = None  # the best local optimum besides the origin
    over: bool = False

    def take(self, found: Trial, random: np.random.Generator) -> None:
        """Learn of a local optimum."""
        if not self.home or found.merit < self.home.merit + random.exponential(self.warmth):
            self.home = found
        if not self.origin or (found.closed != self.origin.closed).any():
            self.find = _better(self.find, found)


class SwitchWalk(Walk):
    """Each episode changes the best plan, descends, kicks a few times, and recombines its find with the best plan.

    Most episodes keep to one region. A better arrangement there may be several uphill flips away, and a walk that goes
    uphill everywhere at once loses elsewhere what it gains there.
    """

    def __init__(self, seed: int, switching: Switching, start: Result) -> None:
        super().__init__(seed)
        self.switching, self.best = switching, start
        self._start = start  # the solution before any switching, if there is one
        self._descent = Descent(switching, self.random, noise=0.7 * (seed % 2))
        self._episode: _Episode | None = None
        self._steps = [0, 0]  # spent on the whole grid, and on regions
        self._scanned = np.inf  # the cost of the best plan whose every promising flip has been tried
        self._nearest: Trial | None = None  # while no plan is known, the topology that is least infeasible
        few = len(switching.free_units) < 40  # else the list is sure to be too long, or slow to make
        listed = list(itertools.islice(switching.topologies(), _ENUMERATED + 1)) if few else []
        self._todo = listed[::-1] if len(listed) <= _ENUMERATED else []  # the topologies left to enumerate

    def step(self, bench: Bench) -> None:
        descent = self._descent
        self._steps[bool(self._episode and self._episode.regional)] += 1
        if self._todo:
            self._enumerate(bench)
        elif descent.current is None:
            self._move_on(bench)
        elif not descent.step(bench):
            self._settle(bench, descent.current)
        if descent.current is not None:
            self._record(bench, descent.current)

    def tidy(self, bench: Bench, plan: Plan) -> Plan:
        """Close every branch whose opening saves nothing, the likeliest first."""
        before = None
        while plan is not before:
            before, trial = plan, Trial.of(bench, plan.result)
            units = self.switching.free_units[~trial.closed[self.switching.free_units]]
            for unit in units[np.argsort(-self._descent.promise(bench, trial)[units])]:
                if bench.clock.expired:
                    return plan
                closed = self.switching.flipped(trial.closed, [unit])
                other = Trial(closed, bench.screen(1.0 * closed, None, trial.result, trial.merit))
                if other.merit < trial.merit and (better := bench.plan(other.result)):
                    plan, trial = better, other
        return plan

    def _enumerate(self, bench: Bench) -> None:
        status = 1.0 * self._todo[-1]
        result = Result() if self.best.x is None else bench.screen(status, None, self.best)
        if result.x is None:
            result = bench.solve(status)
        if not bench.clock.expired:
            self._record(bench, Trial(self._todo.pop(), result))
        self.exhausted = not self._todo

    def _record(self, bench: Bench, trial: Trial) -> None:
        if trial.feasible and (self.best.x is None or trial.merit < Trial.of(bench, self.best).merit):
            self.best = trial.result

    def _settle(self, bench: Bench, found: Trial) -> None:
        """End the descent at a local optimum, unless it is a record that deserves a closer look."""
        descent, episode = self._descent, self._episode
        step = max(1e-5 * abs(found.merit), 0.002 * self._saved)
        if found.feasible and descent.switching is self.switching and found.result.value < self._scanned - step:
            self._scanned = found.result.value
            descent.begin(found, afresh=True, thorough=True)
            return
        descent.current, descent.noise = None, 0.7
        if self.best.x is None:  # prices may be above the penalty on imbalance
            self._record(bench, Trial(found.closed, bench.solve(1.0 * found.closed)))
            self._nearest = _better(self._nearest, found)
        elif found.feasible and episode:
            episode.take(found, self.random)

    @property
    def _saved(self) -> float:
        """The scale of what switching achieves here."""
        if self._start.x is not None:
            return max(self._start.value - self.best.value, 0)
        return 0.0 if self.best.x is None else 0.01 * abs(self.best.value)

    def _move_on(self, bench: Bench) -> None:
        """Set up the next descent."""
        episode, descent = self._episode, self._descent
        bench.solves += 1  # so that a walk with nothing new to try still runs out of patience
        if self.best.x is None:
            self._seek_feasibility(bench)
            return
        best = Trial.of(bench, self.best)
        if episode is None:
            self._episode = _Episode(kicks=4)
            descent.begin(best, afresh=True)
        elif episode.kicks > 0:
            episode.kicks -= 1
            self._kick(bench, episode.home or best, episode.warmth)
        elif episode.over or episode.find is None:
            self._begin_episode(bench, best, hinted=bool(self.hints) and not episode.hinted)
        elif descent.switching is not self.switching:
            descent.switching = self.switching
            if episode.find.merit < best.merit + 0.02 * self._saved:  # the rest of the grid may make up for it
                descent.begin(episode.find)
                descent.target = best.merit
        else:
            better, other = sorted((episode.find, best), key=lambda trial: trial.merit)
            descent.begin(better, joint=moves.differences(self.switching, better.closed, other.closed, self.random))
            episode.over = True

    def _kick(self, bench: Bench, home: Trial, warmth: float) -> None:
        descent = self._descent
        closed, flipped = moves.kick(descent.switching, home.closed, descent.promise(bench, home), self.random)
        if descent.is_new(closed):
            repairs = _REPAIRS * (self.random.random() < 0.15)
            descent.jump(bench, closed, home.result, home.merit + 0.1 * abs(home.merit), repairs)
            descent.held, descent.target = flipped, home.merit + warmth
            descent.least = _DETAIL * warmth

    def _seek_feasibility(self, bench: Bench) -> None:
        """Descend on the elastic model, from all closed and then from ever other topologies."""
        closed = self._nearest.closed if self._nearest else ~self.switching.opened
        if self.hints:
            closed = moves.opened_in_order(self.switching, self.hints.pop(), 0.5)
        elif not self._descent.is_new(closed):
            closed = moves.kick(self.switching, closed, np.zeros(len(closed)), self.random)[0]
        self._descent.jump(bench, closed, None, np.inf, repairs=10 * len(closed))

    def _begin_episode(self, bench: Bench, best: Trial, hinted: bool) -> None:
        """Start from a relaxation's hint, from a dive, from all closed, or from the best plan as it is."""
        descent, random, switching = self._descent, self.random, self.switching
        regional = not hinted and self._steps[1] < 5 * self._steps[0]
        if regional:
            region = moves.region(switching, best.closed, descent.promise(bench, best), random)
            switching = switching.within(region, best.closed)
        kicks = random.integers(15, 45) if regional else random.integers(10)
        warmth = self._saved * float(np.exp(random.uniform(np.log(0.001), np.log(0.05))))
        self._episode = _Episode(int(kicks), warmth, regional, hinted, origin=best)
        descent.switching, choice, closed = switching, random.random(), ~switching.opened
        if hinted or choice < (0.1 if regional else 0.7):
            guide = self.hints.pop() if hinted else moves.dive(bench, switching, best.result, random)
            closed = moves.opened_in_order(switching, guide, random.uniform(0.2, 0.7))
        elif regional and choice > 0.4:
            self._episode.home = best
            return
        else:
            descent.noise = 2.0
        descent.jump(bench, closed, best.result, np.inf, repairs=(2 if regional else 6) * _REPAIRS)
        if descent.current:
            descent.begin(descent.current, afresh=True)
            descent.least = _DETAIL * warmth
            if regional:  # or the descent would lead straight back
                changed = np.unique(switching.unit[closed != best.closed])
                descent.held = changed[random.random(len(changed)) < 0.5].tolist()


def _better(first: Trial | None, second: Trial) -> Trial:
    return first if first and first.merit <= second.merit else second
