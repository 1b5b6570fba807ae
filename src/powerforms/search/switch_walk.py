"""Iterated local search over topologies."""

import itertools

import attrs
import numpy as np

from powerforms.arrays import Array
from powerforms.search.bench import Bench, Plan
from powerforms.search.moves import dive, kick, opened_in_order
from powerforms.search.switching import Switching
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result

WORTHWHILE = 1e-6  # the share of the cost that an opening must save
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
        self._seen: dict[bytes, float] = {}  # a floor on the merit of each topology tried
        self._refused = np.zeros(len(switching.unit))  # per unit: the promise of its last flip that failed
        self._held: list[int] = []  # kicked units, which the descent may not flip back at once
        self._batch, self._stale = 1, 0
        listed = list(itertools.islice(switching.topologies(), _ENUMERATED + 1)) if len(switching.free_units) < 40 else None
        self._todo = listed[::-1] if listed is not None and len(listed) <= _ENUMERATED else None

    def step(self, bench: Bench) -> None:
        if self._todo is not None:
            self._enumerate(bench, self._todo)
        elif self.best.x is None:
            self._seek_feasibility(bench)
        elif self._current is None:
            self._leave_home(bench)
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
        if found and found.result.x is not None and found.result.reduced is not None and found.result.x[columns:].sum() < 1e-5:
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
            self._current, self._refused[chosen] = trial, 0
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

    def _settle(self, found: Trial) -> None:
        """At a local optimum: release what was held, or decide whether it becomes the new home."""
        if self._held:
            self._held = []
            return
        self._current, self._plain = None, False
        home = self._home.merit if self._home else np.inf
        self._stale = 0 if found.merit < home - 1e-5 * abs(found.merit) else self._stale + 1
        saved = self._start.value - self.best.value if self._start.x is not None else 0.01 * abs(self.best.value)
        if found.merit < home + self.random.exponential(0.003 * max(saved, 0)):
            self._home = found

    def _leave_home(self, bench: Bench) -> None:
        best = self._trial_of(bench, self.best)
        if self._home is None or len(self._home.result.x) != len(bench.nonlinear.lower):  # type: ignore[arg-type]
            self._home, self._current, self._seen, self._refused[:] = None, best, {}, 0
        elif self.hints or self._stale > 40:
            self._restart(bench, best)
        else:
            closed, self._held = kick(self.switching, self._home.closed, self.random)
            bench.solves += 1
            if _key(closed) not in self._seen or self.random.random() < 0.2:
                trial = self._try(bench, closed, self._home.result, self._home.merit + 0.05 * abs(self._home.merit))
                self._current = trial if trial.result.x is not None else None
            self._stale += self._current is None and self.random.random() < 0.2

    def _restart(self, bench: Bench, best: Trial) -> None:
        """Begin again from a hint, from a dive on continuous status, from all closed, or from the best plan."""
        self._stale, self._held, choice = 0, [], self.random.random()
        if self.hints:
            closed = opened_in_order(self.switching, self.hints.pop(), 0.5)
        elif choice < 0.25:
            closed = dive(bench, self.switching, best.result, self.random)
        elif choice < 0.45:
            closed = ~self.switching.opened
        else:
            self._home = self._current = best
            self._refused[:] = 0
            return
        trial = self._try(bench, closed, best.result, np.inf)
        if trial.result.x is not None:
            self._home, self._current, self._refused[:] = trial, trial, 0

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
