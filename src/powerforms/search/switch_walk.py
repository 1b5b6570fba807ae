"""Iterated local search over topologies."""

import itertools

import numpy as np

from powerforms.arrays import Array
from powerforms.search import moves
from powerforms.search.bench import Bench, Plan
from powerforms.search.descent import Descent, Trial
from powerforms.search.switching import Switching
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result

_REPAIRS = 30  # solves that may go into mending an infeasible kick
_ENUMERATED = 400  # topologies; with no more than these, all are solved


class SwitchWalk(Walk):
    """Descend to a local optimum, kick it a few times, recombine it with the best plan, and start afresh."""

    def __init__(self, seed: int, switching: Switching, start: Result) -> None:
        super().__init__(seed)
        self.switching, self.best = switching, start
        self._start = start  # the solution before any switching, if there is one
        self._descent = Descent(switching, self.random, noise=0.7 * (seed % 2))
        self._home: Trial | None = None  # the local optimum that kicks start from
        self._elite: Trial | None = None  # the best plan before the last restart
        self._stale = 0  # kicks since one paid
        self._patience = 4  # how many of those to make before a restart
        self._temperature = 0.003  # how much dearer a new home may typically be, as a share of the saving
        self._scanned = np.inf  # the cost of the best plan whose every promising flip has been tried
        few = len(switching.free_units) < 40  # else the list is sure to be too long, or slow to make
        listed = list(itertools.islice(switching.topologies(), _ENUMERATED + 1)) if few else []
        self._todo = listed[::-1] if len(listed) <= _ENUMERATED else []  # the topologies left to enumerate

    def step(self, bench: Bench) -> None:
        descent = self._descent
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
        """At a local optimum, decide whether it becomes the new home."""
        descent, step = self._descent, 1e-5 * abs(found.merit)
        if found.feasible and found.result.value < self._scanned - step:
            self._scanned = found.result.value
            descent.begin(found, afresh=True)  # a record: look again at the flips that failed earlier
            return
        descent.current, descent.noise = None, 0.7
        if self.best.x is None:  # prices may be above the penalty on imbalance
            self._record(bench, Trial(found.closed, bench.solve(1.0 * found.closed)))
        elif not found.feasible:
            self._stale += 1
            return
        home = self._home.merit if self._home else np.inf
        behind = found.merit - min(self.best.value, found.merit)
        self._stale = 0 if found.merit < home - 0.01 * behind - step else self._stale + 1
        if found.merit < home + self.random.exponential(self._temperature * self._saved):
            self._home = found

    @property
    def _saved(self) -> float:
        """The scale of what switching achieves here."""
        if self._start.x is not None:
            return max(self._start.value - self.best.value, 0)
        return 0.0 if self.best.x is None else 0.01 * abs(self.best.value)

    def _move_on(self, bench: Bench) -> None:
        home, descent = self._home, self._descent
        bench.solves += 1  # so that a walk with nothing new to try still runs out of patience
        if self.best.x is None:
            self._seek_feasibility(bench)
        elif home is None or not home.feasible:
            self._home = Trial.of(bench, self.best)
            descent.begin(self._home, afresh=True)
        elif self._stale <= (min(self._patience, 12) if self.hints else self._patience):
            closed, flipped = moves.kick(self.switching, home.closed, descent.promise(bench, home), self.random)
            if descent.is_new(closed) or self.random.random() < 0.2:
                repairs = _REPAIRS * (self.random.random() < 0.35)
                descent.jump(bench, closed, home.result, home.merit + 0.05 * abs(home.merit), repairs)
                descent.held = flipped
            self._stale += descent.current is None and self.random.random() < 0.2
        elif self._elite is not None and (home.closed != self._elite.closed).any():
            self._home, other = sorted((home, self._elite), key=lambda trial: trial.merit)
            descent.begin(
                self._home, joint=moves.differences(self.switching, self._home.closed, other.closed, self.random)
            )
            self._elite = None
        else:
            self._restart(bench, Trial.of(bench, self.best))

    def _seek_feasibility(self, bench: Bench) -> None:
        """Descend on the elastic model, from all closed and then from ever other topologies."""
        closed = self._home.closed if self._home else ~self.switching.opened
        if self.hints:
            closed = moves.opened_in_order(self.switching, self.hints.pop(), 0.5)
        elif not self._descent.is_new(closed):
            closed = moves.kick(self.switching, closed, np.zeros(len(closed)), self.random)[0]
        self._descent.jump(bench, closed, None, np.inf, repairs=10 * len(closed))

    def _restart(self, bench: Bench, best: Trial) -> None:
        """Begin again: from a relaxation's hint, from a dive, from all closed, or from part of the best plan."""
        switching, descent, choice = self.switching, self._descent, self.random.random()
        guide = self.hints.pop() if self.hints else self._dive(bench, best) if choice < 0.35 else None
        closed = ~switching.opened
        if guide is not None:
            closed = moves.opened_in_order(switching, guide, self.random.uniform(0.2, 0.7))
        elif choice > 0.45:
            undone = self.random.random(len(closed)) < self.random.uniform(0, 0.6)
            closed = best.closed | (closed & undone[switching.unit])
        descent.jump(bench, closed, best.result, np.inf, repairs=3 * _REPAIRS)
        descent.begin(descent.current or best, afresh=True)
        self._stale, self._elite, self._home = 0, best, None
        self._patience = int(np.exp(self.random.uniform(np.log(4), np.log(60))))
        self._temperature = float(np.exp(self.random.uniform(np.log(0.002), np.log(0.025))))

    def _dive(self, bench: Bench, best: Trial) -> Array:
        """Over the whole grid, or over a part of it with the rest as in the best plan."""
        centre = np.arange(len(best.closed)) == self.random.choice(self.switching.free_units)
        free = moves.around(self.switching, centre, self.random.integers(3, 7)) | (self.random.random() < 0.4)
        return moves.dive(bench, self.switching, best.closed, free, best.result, self.random)
