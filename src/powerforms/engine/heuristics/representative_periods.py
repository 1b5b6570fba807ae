"""Local search for one topology over many periods, led by a stand-in: the same problem on a few typical periods.

Its solves are several times quicker. The topologies that do best there are solved for all periods, and the usual
search on all periods goes on beside it. The stand-in only proposes, so it may be wrong about anything.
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
    def _begin(self, ac: ACModel) -> Phase:
        self._own = IteratedLocalSearch(self._seed(), self.start, self.place)
        self._quick: _Noting | None = None
        self._seconds = np.zeros(2)  # spent on all periods, and on the stand-in
        self._solved: set[bytes] = set()  # on all periods
        if (small := _stand_in(ac)) is not None:
            small.clock, trials = ac.clock, Trials(small)
            given = trials.solve(trials.switching.start).result if self.start.x is not None else Result()
            if self.start.x is not None:
                self._solved.add(trials.switching.start.tobytes())
            self._quick = _Noting(self._seed(), given, self.place)
        return Phase.DESCENT if self._quick is None else Phase.TYPICAL_PERIODS

    def _move(self, ac: ACModel) -> None:
        quick, stopwatch = self._quick, Clock()
        is_quick = quick is not None and quick.phase is not Phase.EXHAUSTED
        is_quick &= self._seconds[1] <= SEARCH.stand_in_effort * self._seconds[0]
        if is_quick:
            small = _stand_in(ac)
            assert quick is not None and small is not None
            small.clock, self.heuristic = ac.clock, "representative periods"
            quick.step(small)
            Trials(ac).count_a_move()
        elif (closed := self._proposal()) is not None:
            trials, self.heuristic = Trials(ac, self.random), "representative periods"
            trial = trials.solve(closed) if self.best.x is None else trials.screen(closed, self.best)
            self._record(ac, trial.result)
        else:
            self._own.best = min(self._own.best, self.best, key=lambda result: result.value)
            self._own.guesses, self.guesses = self._own.guesses + self.guesses, []
            self._own.step(ac)
            self.heuristic = self._own.heuristic
            self._record(ac, self._own.best)
        self._seconds[int(is_quick)] += stopwatch.elapsed

    def _proposal(self) -> Array | None:
        """The stand-in's best topology that is not solved yet, if it saves nearly as much as any."""
        quick = self._quick
        if quick is None or not (new := quick.noted.keys() - self._solved):
            return None
        key = min(new, key=lambda each: (quick.noted[each], each))
        if quick.noted[key] > quick.best.value + SEARCH.stand_in_margin * (quick.start.value - quick.best.value):
            return None
        self._solved.add(key)
        return np.frombuffer(key, bool)

    def _seed(self) -> int:
        return int(self.random.integers(2**31))


class _Noting(IteratedLocalSearch):
    """It keeps the costs of the best topologies that it has seen."""

    @functools.cached_property
    def noted(self) -> dict[bytes, float]:
        return {}

    def _record(self, ac: ACModel, result: Result) -> None:
        super()._record(ac, result)
        if result.x is not None:
            self.noted[Trials(ac).of(result).closed.tobytes()] = result.value
            if len(self.noted) > SEARCH.stand_in_topologies:
                del self.noted[max(self.noted, key=self.noted.__getitem__)]


def _stand_in(ac: ACModel) -> ACModel | None:
    """It is compiled once in each worker."""
    if "stand-in" not in ac.model.cache:
        ac.model.cache["stand-in"] = _compiled(ac)
    return ac.model.cache["stand-in"]


def _compiled(ac: ACModel) -> ACModel | None:
    if ac.spec is None or ac.switching is None:
        return None
    try:
        small = compile_ac(ac.spec.varied(bounds=None).reduced_by(RepresentativePeriods(typical_periods(ac.model))))
    except Exception as error:  # a problem's own terms may need every period
        log.debug("The problem cannot be stated on a few of its periods: %s", error)
        return None
    return small if small.switching and small.switching.start.shape == ac.switching.start.shape else None


def typical_periods(model: Model) -> dict[int, float]:
    """By position, each with the hours of all that are most like it: greedy k-medoids.

    The peak of the load is kept too, since it decides what is feasible. It is not typical, so it stands for itself.
    """
    schedule = model.declared.schedule
    loads = np.array([network.buses.load.real for network in schedule.networks])
    offers = np.array([network.generators.p_max for network in schedule.networks])
    powers = np.nan_to_num(np.hstack([loads, offers]), posinf=0, neginf=0)
    apart = np.array([abs(powers - row).sum(axis=1) for row in powers])
    chosen, nearest = list[int](), np.full(len(apart), np.inf)
    while len(chosen) < SEARCH.typical_periods and nearest.any():
        chosen.append(int(np.argmin(np.minimum(apart, nearest) @ schedule.hours)))
        nearest = apart[chosen].min(axis=0)
    like, peak = np.array(chosen)[apart[chosen].argmin(axis=0)], np.argmax(loads.sum(axis=1))
    like[peak] = peak
    return {int(at): float(schedule.hours[like == at].sum()) for at in np.unique(like)}
