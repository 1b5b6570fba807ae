"""Iterated local search over topologies, one region at a time."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.search import moves
from powerforms.search.ac_model import ACModel
from powerforms.search.descent import Course, Descent
from powerforms.search.enumeration import Enumeration
from powerforms.search.pilot import MOST_ACTIONS, Pilot
from powerforms.search.switching import Switching
from powerforms.search.trials import Trial, Trials
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result

_REPAIRS = 15  # solves that may go into mending an infeasible kick
_DETAIL = 0.05  # within an episode, flips that promise less than this share of its tolerance are left for later
_SHAKEN = 0.15  # the share of the steps that go to the further integer variables, if there are any


@attrs.define
class _Episode:
    switching: Switching  # narrowed to the episode's region
    kicks: int  # how many are left
    tolerance: float = 0.0  # how much dearer a new home may typically be
    regional: bool = False
    hinted: bool = False
    origin: Trial | None = None  # the best plan when the episode began
    home: Trial | None = None  # the local optimum that kicks start from
    find: Trial | None = None  # the best local optimum besides the origin
    over: bool = False

    def take(self, found: Trial, random: np.random.Generator) -> None:
        """Learn of a local optimum."""
        if not self.home or found.merit < self.home.merit + random.exponential(self.tolerance):
            self.home = found
        if not self.origin or (found.closed != self.origin.closed).any():
            self.find = _better(self.find, found)


class SwitchWalk(Walk):
    """Each episode changes the best plan, descends, kicks a few times, and recombines its find with the best plan.

    Most episodes keep to one region. A better arrangement there may be several uphill flips away, and a walk that goes
    uphill everywhere at once loses elsewhere what it gains there.
    """

    def __init__(self, seed: int, switching: Switching, start: Result, number: int = 0, walks: int = 1) -> None:
        super().__init__(seed)
        self.switching, self.best = switching, start
        self._start = start  # the solution before any switching, if there is one
        self._descent = Descent(switching, self.random)
        self._episode: _Episode | None = None
        self._steps = [0, 0]  # spent on the whole grid, and on regions
        self._scanned = np.inf  # the cost of the best plan whose every promising flip has been tried
        self._nearest: Trial | None = None  # while no plan is known, the topology that is least infeasible
        self._place = number, walks
        self._enumeration: Enumeration | None = None
        self._pilot: Pilot | None = None
        self._is_sharing = False  # in the first descent, the walks each take a share of the flips, and pool their gains

    def step(self, ac: ACModel) -> None:
        trials, descent, further = Trials(ac, self.random), self._descent, self.switching.further.any()
        if self._steps == [0, 0]:
            self._enumeration = Enumeration.of(trials, self._start, *self._place)
            if self._start.x is not None and self.switching.most_actions <= MOST_ACTIONS:
                self._pilot = Pilot(trials, trials.of(self._start), *self._place)
        self._steps[bool(self._episode and self._episode.regional)] += 1
        if self._enumeration:
            self._record(trials, self._enumeration.step(trials, self.best))
            self.is_checking = self._enumeration.is_checking and not (
                further or ac.model.declared.security.limits_flows
            )
        elif self._enumeration is not None and not further:
            self.exhausted = True
        elif further and self.best.x is not None and self.random.random() < _SHAKEN:
            self._record(trials, trials.shaken(trials.of(self.best)))
        elif descent.current is None and self._episode and self._pilot:  # after the first descent, which is quicker
            self._record(trials, self._pilot.step(trials))
        elif descent.current is None:
            self._move_on(trials)
        elif self._is_sharing and trials.of(self.best).merit < descent.current.merit:
            descent.follow(trials.of(self.best))
        elif not descent.step(trials):
            self._is_sharing = False
            self._settle(trials, descent.current)
        if descent.current is not None:
            self._record(trials, descent.current)

    def _record(self, trials: Trials, trial: Trial) -> None:
        if trial.feasible and (self.best.x is None or trial.merit < trials.of(self.best).merit):
            self.best = trial.result

    def _settle(self, trials: Trials, found: Trial) -> None:
        """End the descent at a local optimum, unless it is a record that deserves a closer look."""
        descent, episode = self._descent, self._episode
        step = max(1e-5 * abs(found.merit), 0.002 * self._saved)
        is_record = descent.course.switching is self.switching and found.result.value < self._scanned - step
        if found.feasible and is_record and not self._pilot:
            self._scanned = found.result.value
            descent.begin(found, Course(self.switching, descent.course.noise, afresh=True, thorough=True))
            return
        descent.end()
        if self.best.x is None:  # prices may be above the penalty on imbalance
            self._record(trials, trials.solve(found.closed))
            self._nearest = _better(self._nearest, found)
        elif found.feasible and episode:
            episode.take(found, self.random)

    @property
    def _saved(self) -> float:
        """The scale of what switching achieves here."""
        if self._start.x is not None:
            return max(self._start.value - self.best.value, 0)
        return 0.0 if self.best.x is None else 0.01 * abs(self.best.value)

    def _move_on(self, trials: Trials) -> None:
        """Set up the next descent."""
        episode, descent, whole = self._episode, self._descent, self.switching
        trials.ac.solves += 1  # so that a walk with nothing new to try still runs out of patience
        if self.best.x is None:
            self._seek_feasibility(trials)
            return
        best = trials.of(self.best)
        if episode is None:
            self._episode = _Episode(whole, kicks=4)
            (number, walks), units = self._place, whole.free_units
            self._is_sharing = whole.most_actions == np.inf
            others = units[np.arange(len(units)) % walks != number].tolist() if self._is_sharing else []
            descent.begin(best, Course(whole, noise=0.7 * (number % 2) * (not others), afresh=True, held=others))
        elif episode.kicks > 0:
            episode.kicks -= 1
            self._kick(trials, episode, episode.home or best)
        elif episode.over or episode.find is None:
            self._begin_episode(trials, best, hinted=bool(self.hints) and not episode.hinted)
        elif episode.switching is not whole:
            episode.switching = whole
            if episode.find.merit < best.merit + 0.02 * self._saved:  # the rest of the grid may make up for it
                descent.begin(episode.find, Course(whole, target=best.merit))
        else:
            better, other = sorted((episode.find, best), key=lambda trial: trial.merit)
            descent.begin(
                better, Course(whole, joint=moves.differences(whole, better.closed, other.closed, self.random))
            )
            episode.over = True

    def _kick(self, trials: Trials, episode: _Episode, home: Trial) -> None:
        closed, flipped = moves.kick(episode.switching, home.closed, trials.promise(home), self.random)
        if self._descent.is_new(closed):
            repairs, target = _REPAIRS * (self.random.random() < 0.15), home.merit + episode.tolerance
            course = Course(episode.switching, held=flipped, target=target, least=_DETAIL * episode.tolerance)
            self._descent.jump(trials, closed, home.result, home.merit + 0.1 * abs(home.merit), repairs, course)

    def _seek_feasibility(self, trials: Trials) -> None:
        """Descend on the elastic model, from the grid as given and then from ever other topologies."""
        closed = self._nearest.closed if self._nearest else self.switching.start
        if self.hints:
            closed = moves.towards(self.switching, self._hint(trials), 0.5)
        elif not self._descent.is_new(closed):
            closed = moves.kick(self.switching, closed, np.zeros(len(closed)), self.random)[0]
        if not self.switching.allows(closed):
            closed = moves.any_allowed(self.switching, self.random)
        self._descent.jump(trials, closed, None, np.inf, 10 * len(closed), Course(self.switching))

    def _hint(self, trials: Trials) -> Array:
        return trials.status(Result(trials.ac.vector(self.hints.pop())))

    def _begin_episode(self, trials: Trials, best: Trial, hinted: bool) -> None:
        """Start from a relaxation's hint, from a dive, from the grid as given, or from the best plan as it is."""
        random, switching = self.random, self.switching
        regional = not hinted and self._steps[1] < 5 * self._steps[0]
        if regional:
            switching = switching.within(
                moves.region(switching, best.closed, trials.promise(best), random), best.closed
            )
        kicks = random.integers(15, 45) if regional else random.integers(10)
        tolerance = self._saved * float(np.exp(random.uniform(np.log(0.001), np.log(0.05))))
        self._episode = _Episode(switching, int(kicks), tolerance, regional, hinted, origin=best)
        choice, closed, noise = random.random(), switching.start, 0.7
        if hinted or choice < (0.1 if regional else 0.7):
            guide = self._hint(trials) if hinted else moves.dive(trials, switching, best.result, random)
            closed = moves.towards(switching, guide, random.uniform(0.2, 0.7))
        elif regional and choice > 0.4:
            self._episode.home = best
            return
        else:
            noise = 2.0
        if not switching.allows(closed):
            closed = moves.any_allowed(switching, random)
        changed = np.unique(switching.unit[closed != best.closed])
        # Within a region, the descent would otherwise lead straight back.
        held = changed[random.random(len(changed)) < 0.5].tolist() if regional else []
        course = Course(switching, noise, afresh=True, held=held, least=_DETAIL * tolerance)
        self._descent.jump(trials, closed, best.result, np.inf, (2 if regional else 6) * _REPAIRS, course)


def _better(first: Trial | None, second: Trial) -> Trial:
    return first if first and first.merit <= second.merit else second
