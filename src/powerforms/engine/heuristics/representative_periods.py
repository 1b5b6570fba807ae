"""Local search for one topology over many periods, guided by the same problem on a few representative periods.

The reduced model solves several times faster. The topologies that do best in it are solved for all periods, and the
usual search on all periods runs alongside. The reduced model only proposes topologies, so its errors do no harm.
"""

import functools
import logging

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.iterated import IteratedLocalSearch
from powerforms.engine.heuristics.local_search import LocalSearch, Phase
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.trials import Trials
from powerforms.model.model import Model
from powerforms.reductions.standard import RepresentativePeriods
from powerforms.runtime.clock import Clock
from powerforms.solvers.program import Result

log = logging.getLogger("powerforms")


class RepresentativePeriodSearch(LocalSearch):
    """A search that divides its time between the reduced model and the model of all periods."""

    def _begin(self, ac: ACModel) -> Phase:
        self._own = IteratedLocalSearch(self._seed(), self.start, self.place)
        self._quick: _RecordingSearch | None = None
        self._full_seconds = 0.0  # The time spent on all periods.
        self._reduced_seconds = 0.0  # The time spent on the representative periods.
        self._solved: set[bytes] = set()  # The topologies that have been solved on all periods.
        if (small := _stand_in(ac)) is not None:
            small.clock = ac.clock
            trials = Trials(small)
            given = trials.solve(trials.switching.start).result if self.start.x is not None else Result()
            if self.start.x is not None:
                self._solved.add(trials.switching.start.tobytes())
            self._quick = _RecordingSearch(self._seed(), given, self.place)
        return Phase.DESCENT if self._quick is None else Phase.TYPICAL_PERIODS

    def _move(self, ac: ACModel) -> None:
        quick = self._quick
        stopwatch = Clock()
        is_quick = quick is not None and quick.phase is not Phase.EXHAUSTED
        is_quick &= self._reduced_seconds <= SEARCH.reduced_model_effort * self._full_seconds
        if is_quick:
            small = _stand_in(ac)
            assert quick is not None and small is not None
            small.clock = ac.clock
            self.heuristic = "representative periods"
            quick.step(small)
            Trials(ac).count_a_move()
        elif (closed := self._proposal()) is not None:
            trials = Trials(ac, self.random)
            self.heuristic = "representative periods"
            trial = trials.solve(closed) if self.best.x is None else trials.screen(closed, self.best)
            self._record(ac, trial.result)
        else:
            self._own.best = min(self._own.best, self.best, key=lambda result: result.value)
            self._own.guesses = self._own.guesses + self.guesses
            self.guesses = []
            self._own.step(ac)
            self.heuristic = self._own.heuristic
            self._record(ac, self._own.best)
        if is_quick:
            self._reduced_seconds += stopwatch.elapsed
        else:
            self._full_seconds += stopwatch.elapsed

    def _proposal(self) -> Array | None:
        """Return the reduced model's best topology that is not solved yet, if it saves nearly as much as any."""
        quick = self._quick
        if quick is None or not (new := quick.costs.keys() - self._solved):
            return None
        key = min(new, key=lambda each: (quick.costs[each], each))
        if quick.costs[key] > quick.best.value + SEARCH.reduced_model_margin * (quick.start.value - quick.best.value):
            return None
        self._solved.add(key)
        return np.frombuffer(key, bool)

    def _seed(self) -> int:
        return int(self.random.integers(2**31))


class _RecordingSearch(IteratedLocalSearch):
    """An iterated local search that keeps the costs of the best topologies that it has seen."""

    @functools.cached_property
    def costs(self) -> dict[bytes, float]:
        """The cost of each of those topologies, by the bytes of its status vector."""
        return {}

    def _record(self, ac: ACModel, result: Result) -> None:
        super()._record(ac, result)
        if result.x is not None:
            self.costs[Trials(ac).of(result).closed.tobytes()] = result.value
            if len(self.costs) > SEARCH.reduced_model_topologies:
                del self.costs[max(self.costs, key=self.costs.__getitem__)]


def _stand_in(ac: ACModel) -> ACModel | None:
    """Return the model of the representative periods, which each worker compiles once."""
    if "representative periods" not in ac.model.cache:
        ac.model.cache["representative periods"] = _compiled(ac)
    return ac.model.cache["representative periods"]


def _compiled(ac: ACModel) -> ACModel | None:
    """Compile the problem on its representative periods, or return None if that is not possible."""
    if ac.spec is None or ac.switching is None:
        return None
    try:
        small = compile_ac(ac.spec.varied(bounds=None).reduced_by(RepresentativePeriods(typical_periods(ac.model))))
    except Exception as error:  # A problem's own terms may need every period.
        log.debug("The problem cannot be stated on a few of its periods: %s", error)
        return None
    return small if small.switching and small.switching.start.shape == ac.switching.start.shape else None


def typical_periods(model: Model) -> dict[int, float]:
    """Choose representative periods by greedy k-medoids, and return the hours that each represents, by position.

    The period of peak load is kept too, since it decides what is feasible. It is not typical, so it represents only
    itself.
    """
    schedule = model.declared.schedule
    loads = np.array([network.buses.load.real for network in schedule.networks])
    offers = np.array([network.generators.p_max for network in schedule.networks])
    powers = np.nan_to_num(np.hstack([loads, offers]), posinf=0, neginf=0)
    distance = np.array([abs(powers - row).sum(axis=1) for row in powers])
    chosen: list[int] = []
    nearest = np.full(len(distance), np.inf)
    while len(chosen) < SEARCH.typical_periods and nearest.any():
        chosen.append(int(np.argmin(np.minimum(distance, nearest) @ schedule.hours)))
        nearest = distance[chosen].min(axis=0)
    representative = np.array(chosen)[distance[chosen].argmin(axis=0)]
    peak = np.argmax(loads.sum(axis=1))
    representative[peak] = peak
    return {int(at): float(schedule.hours[representative == at].sum()) for at in np.unique(representative)}
