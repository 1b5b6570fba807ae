"""Iterated local search over topologies."""

import itertools

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.search.bench import Bench, Plan
from powerforms.search.moves import around, differences, kick, opened_in_order
from powerforms.search.switching import Switching
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result

WORTHWHILE = 1e-6  # the share of the cost that an opening must save
import os

TUNE = dict(stale=6, hops=1, forget=0.0, scan=1, guide=0.2, fresh=0.6) | eval(os.environ.get("ST", "{}"))
_ENUMERATED = 400  # topologies; with no more than these, all are solved


@attrs.frozen(eq=False)
class Trial:
    closed: Array
    result: Result

    @property
    def merit(self) -> float:
        """The cost, with a surcharge on each opening."""
        return self.result.value + WORTHWHILE * abs(min(self.result.value, 1e300)) * (~self.closed).sum()


class SwitchWalk(Walk):
    """Descend by flips, ranked by the cost's sensitivity to each branch's status. Then kick, or start afresh.

    While no feasible topology is known, the same descent runs on the elastic model.
    """

    def __init__(self, seed: int, switching: Switching, start: Result) -> None:
        super().__init__(seed)
        self.switching, self.best = switching, start
        self._start = start  # the solution before any switching, if there is one
        self._plain = seed % 2 == 0  # the first descent follows the ranking exactly
        self._current: Trial | None = None
        self._home: Trial | None = None  # the local optimum that kicks start from
        self._elite: Trial | None = None  # the best plan before the last restart
        self._seen: dict[bytes, float] = {}  # a floor on the merit of each topology tried
        self._refused = np.zeros(len(switching.unit))  # per unit: the promise of its last flip that failed
        self._held: list[int] = []  # kicked units, which the descent may not flip back at once
        self._joint: list[Array] = []  # groups of units to flip together, before the descent goes on
        self._leeway = 0.0  # how much dearer a joint flip may make the plan
        self._relaxed: Array | None = None  # the AC optimum with every status free between 0 and 1
        self._batch, self._stale = 1, 0
        self._scanned, self._scanned_value = False, np.inf
        listed = (
            list(itertools.islice(switching.topologies(), _ENUMERATED + 1)) if len(switching.free_units) < 40 else None
        )
        self._todo = listed[::-1] if listed is not None and len(listed) <= _ENUMERATED else None

    def step(self, bench: Bench) -> None:
        if self._todo is not None:
            self._enumerate(bench, self._todo)
        elif self.best.x is None:
            self._seek_feasibility(bench)
        elif self._current is None:
            self._leave_home(bench)
        elif self._joint:
            self._flip_jointly(bench, self._current)
        elif not self._descend(bench):
            self._settle(self._current)

    def tidy(self, bench: Bench, plan: Plan) -> Plan:
        """Close every branch whose opening saves nothing, the likeliest first."""
        trial, queue = Trial(plan.integers > 0.5, plan.result), None
        while not bench.clock.expired and queue != []:
            if queue is None:
                units = self.switching.free_units[~trial.closed[self.switching.free_units]]
                queue = units[np.argsort(self._promise(bench, trial)[units])].tolist()
                continue
            closed = self.switching.flipped(trial.closed, [queue.pop()])
            other = Trial(closed, bench.screen(1.0 * closed, None, trial.result, trial.merit))
            if other.merit < trial.merit and (better := bench.plan(other.result)):
                plan, trial, queue = better, other, None
        return plan

    def _enumerate(self, bench: Bench, todo: list[Array]) -> None:
        status = 1.0 * todo[-1]
        result = Result() if self.best.x is None else bench.screen(status, None, self.best)
        if result.x is None:
            result = bench.solve(status)
        if not bench.clock.expired:
            self._record(bench, Trial(todo.pop(), result))
        self.exhausted = not todo

    def _seek_feasibility(self, bench: Bench) -> None:
        elastic = bench.elastic
        elastic.clock, before = bench.clock, elastic.solves
        if self._current is None:
            closed = ~self.switching.opened
            if self.hints:
                closed = opened_in_order(self.switching, self.hints.pop(), 0.5)
            elif self._home is not None:
                closed = kick(self.switching, self._home.closed, self.random)[0]
            elif self._seen:
                closed = kick(self.switching, closed, self.random)[0]
            self._seen[_key(closed)] = np.inf
            result = elastic.solve(1.0 * closed)
            self._current = Trial(closed, result) if result.x is not None else None
        elif not self._descend(elastic):
            self._home = min(self._home or self._current, self._current, key=lambda trial: trial.merit)
            self._current, self._refused[:] = None, 0
        bench.solves += max(1, elastic.solves - before)
        found, columns = self._current, len(bench.nonlinear.lower)
        if (
            found
            and found.result.x is not None
            and found.result.reduced is not None
            and found.result.x[columns:].sum() < 1e-5
        ):
            warm = attrs.evolve(found.result, x=found.result.x[:columns], reduced=found.result.reduced[:columns])
            self.best = bench.solve(1.0 * found.closed, warm=warm)

    def _descend(self, bench: Bench) -> bool:
        """Try the most promising flips that have not failed before, in a batch. False if there are none."""
        current, switching = self._current, self.switching
        assert current is not None
        promise = self._promise(bench, current)
        units = np.setdiff1d(switching.free_units, self._held)
        units = units[promise[units] > 1.3 * self._refused[units]]
        rank = promise[units] / (1 + 3 * (self._refused[units] > 0))
        if not self._plain:
            rank *= self.random.lognormal(0, 0.7, len(units))
        branches, closed, chosen, touched = switching.network.branches, current.closed, [], set()
        for unit in units[np.argsort(-rank)]:
            ends = {branches.from_bus[unit], branches.to_bus[unit]}
            if ends & touched:
                continue
            other = switching.flipped(closed, [unit])
            if self._seen.get(_key(other), -np.inf) >= current.merit or not switching.allows(other):
                self._refused[unit] = promise[unit]
                continue
            closed, touched = other, touched | ends
            chosen.append(unit)
            if len(chosen) >= self._batch:
                break
        if not chosen:
            return False
        trial = self._try(bench, closed, current.result, current.merit)
        if trial.merit < current.merit:
            self._current, self._scanned = trial, False
            self._refused[around(switching, closed != current.closed, TUNE["hops"])] *= TUNE["forget"]
            self._batch = min(2 * len(chosen), 1 + len(closed) // 250)
        elif len(chosen) > 1:
            self._batch = len(chosen) // 2
        elif not bench.clock.expired:
            self._refused[chosen] = promise[chosen]
        return True

    def _promise(self, bench: Bench, trial: Trial) -> Array:
        """Per unit: what a flip would save if the cost were linear in the status."""
        assert trial.result.reduced is not None
        slope = trial.result.reduced[bench.integers] - WORTHWHILE * abs(trial.result.value)
        return np.bincount(self.switching.unit, np.where(trial.closed, slope, -slope), len(slope))

    def _flip_jointly(self, bench: Bench, current: Trial) -> None:
        closed, limit = self.switching.flipped(current.closed, self._joint.pop()), current.merit + self._leeway
        if self._seen.get(_key(closed), -np.inf) < limit and self.switching.allows(closed):
            trial = self._try(bench, closed, current.result, limit)
            self._current = trial if trial.merit < limit else current

    def _settle(self, found: Trial) -> None:
        """At a local optimum: release what was held, or decide whether it becomes the new home."""
        if self._held:
            self._held = []
            return
        if TUNE["scan"] and not self._scanned and found.result.value < self._scanned_value - 1e-5 * abs(found.merit):
            self._scanned, self._refused[:] = True, 0  # a record: look again at the flips that failed earlier
            return
        self._scanned_value = min(self._scanned_value, found.result.value)
        self._current, self._plain = None, False
        home = self._home.merit if self._home else np.inf
        self._stale = (
            0
            if found.merit < home - 0.01 * (found.merit - self.best.value) - 1e-5 * abs(found.merit)
            else self._stale + 1
        )
        if found.merit < home + self.random.exponential(0.003 * self._saved):
            self._home = found

    @property
    def _saved(self) -> float:
        """The scale of what switching achieves here."""
        return max(self._start.value - self.best.value, 0) if self._start.x is not None else 0.01 * abs(self.best.value)

    def _leave_home(self, bench: Bench) -> None:
        best = self._trial_of(bench, self.best)
        if self._home is None or len(self._home.result.x) != len(bench.nonlinear.lower):  # type: ignore[arg-type]
            self._home, self._current, self._seen, self._refused[:] = None, best, {}, 0
        elif self._stale <= TUNE["stale"] and not (self.hints and self._stale > 2):
            closed, self._held = kick(self.switching, self._home.closed, self.random)
            bench.solves += 1
            if _key(closed) not in self._seen or self.random.random() < 0.2:
                trial = self._try(bench, closed, self._home.result, self._home.merit + 0.05 * abs(self._home.merit))
                self._current = trial if trial.result.x is not None else None
            self._stale += self._current is None and self.random.random() < 0.2
        elif self._elite is not None and (self._home.closed != self._elite.closed).any():
            self._recombine(*sorted((self._home, self._elite), key=lambda trial: trial.merit))
        else:
            self._restart(bench, best)

    def _recombine(self, better: Trial, other: Trial) -> None:
        """Try each local difference of the other plan in the better one."""
        self._joint, self._leeway = differences(self.switching, better.closed, other.closed, self.random), 0.0
        self._home = self._current = better
        self._elite, self._held = None, []

    def _restart(self, bench: Bench, best: Trial) -> None:
        """Begin again from the best plan with some of it undone, or from all closed, perhaps led by a relaxation."""
        switching, choice = self.switching, self.random.random()
        self._stale, self._held, self._elite, self._refused[:] = 0, [], best, 0
        guide = self.hints.pop() if self.hints else self._continuous(bench, best) if choice < TUNE["guide"] else None
        closed = ~switching.opened
        if guide is not None:
            closed = opened_in_order(switching, guide, self.random.uniform(0.1, 0.7))
        elif choice > TUNE["fresh"]:
            closed = best.closed | (
                closed & (self.random.random(len(closed)) < self.random.uniform(0, 0.6))[switching.unit]
            )
        trial = self._try(bench, closed, best.result, np.inf)
        if trial.result.x is None:
            trial = self._trial_of(bench, self._start) if self._start.x is not None else best
        if guide is not None:  # one opening after another, the most decided first
            units = switching.free_units[(guide < 0.9)[switching.free_units] & trial.closed[switching.free_units]]
            order = np.argsort(-guide[units] - self.random.normal(0, 0.15, len(units)))
            self._joint, self._leeway = list(units[order, None]), self.random.exponential(0.02 * self._saved)
        self._home = self._current = trial

    def _continuous(self, bench: Bench, best: Trial) -> Array | None:
        if self._relaxed is None:
            x = bench.solve(bench.lower, bench.upper, best.result).x
            self._relaxed = np.ones(len(best.closed)) if x is None else x[bench.integers]
        return self._relaxed

    def _try(self, bench: Bench, closed: Array, warm: Result, cutoff: float) -> Trial:
        trial = Trial(closed, bench.screen(1.0 * closed, None, warm, cutoff))
        self._seen[_key(closed)] = trial.merit if trial.result.x is not None else cutoff
        if self.best.x is not None:
            self._record(bench, trial)
        return trial

    def _record(self, bench: Bench, trial: Trial) -> None:
        if trial.result.x is not None and (self.best.x is None or trial.merit < self._trial_of(bench, self.best).merit):
            self.best = trial.result

    @staticmethod
    def _trial_of(bench: Bench, result: Result) -> Trial:
        assert result.x is not None
        return Trial(result.x[bench.integers] > 0.5, result)


def _key(closed: Array) -> bytes:
    return np.packbits(closed).tobytes()
