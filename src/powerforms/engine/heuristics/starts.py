"""Multistart: solves from other starting points, since the AC model may have several local optima for one topology."""

import attrs
import numpy as np

from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.settings import SEARCH
from powerforms.engine.heuristics.trials import Trials
from powerforms.engine.verify import VerifiedPlan
from powerforms.model.values import Guess
from powerforms.network.data import Network
from powerforms.network.given import looked_up
from powerforms.network.point import Point
from powerforms.runtime.clock import Clock
from powerforms.solvers.program import Result

USUAL = ("the source's voltages", "the lowest voltages", "the highest voltages")


@attrs.frozen(eq=False)
class Start:
    """The starting point of one AC solve."""

    guess: Guess | str | None = None  # This may also be one of `USUAL`, or None for a cold start.
    as_given: bool = True  # Whether to keep the topology as given instead of the guess's.

    @property
    def name(self) -> str:
        """A description of the start for the log."""
        if isinstance(self.guess, str):
            return self.guess
        return "another point, with the topology as given" if self.as_given else "a solution of the relaxation"


@attrs.define
class Multistart:
    """The queue of starts, with the next one last, and the number and duration of those made so far."""

    waiting: list[Start] = attrs.Factory(list)
    made: int = 0
    seconds: float = 0.0

    def add(self, start: Start) -> None:
        """Queue a start. The usual starts are all kept, but only the latest few of the others."""
        usual = [other for other in self.waiting if isinstance(other.guess, str)]
        self.waiting = usual + [*self.waiting[len(usual) :], start][-SEARCH.waiting_guesses :]

    def next_start(self, clock: Clock, solve_seconds: float, is_all_there_is: bool) -> Start | None:
        """Return the next start if the time allows. If there is nothing else to search, the first few get longer."""
        if is_all_there_is and self.made <= len(USUAL):
            affordable = solve_seconds < clock.left / 2
        else:
            of_limit, of_elapsed = SEARCH.multistart_shares
            budget = of_limit * min(clock.limit, SEARCH.multistart_horizon) + of_elapsed * clock.elapsed
            affordable = self.seconds + solve_seconds <= budget
        return self.waiting.pop() if self.waiting and affordable else None


def solve_from(ac: ACModel, start: Start) -> tuple[VerifiedPlan | None, Result]:
    """Solve the AC model from a start. Return the verified plan or None, and the solver's result."""
    guess, switching = start.guess, ac.switching
    if isinstance(guess, str):
        guess = Guess(points={grid.name: _usual(grid.network, guess) for grid in ac.model.declared.posed_grids})
    x = ac.nonlinear.start if guess is None else ac.vector(guess)
    integers = x[ac.integers].round().clip(ac.lower, ac.upper)
    begin = Result(x) if guess and guess.points else None
    if switching is None or not start.as_given:
        allowed = switching is None or switching.allows(integers[switching.columns] > 0.5)
        result = ac.solve(integers, warm=begin) if allowed else Result()
    elif not switching.allows(switching.start):
        result = Result()
    else:
        result = Trials(ac).solve(switching.start, begin).result
        if guess and guess.variables and switching.others.any():
            kept = np.where(switching.others, integers, switching.integer_bounds(switching.start, switching.start)[0])
            result = min(result, ac.solve(kept, warm=begin), key=lambda found: found.value)
    return ac.plan(result), result


def _usual(network: Network, kind: str) -> Point:
    """Return the operating point of one of the `USUAL` starts."""
    buses, generators, given = network.buses, network.generators, network.given
    voltage = looked_up(given.voltage, buses.id, np.exp(1j * buses.va_start))
    vm = [abs(voltage), np.maximum(buses.vm_min, 0.5), np.minimum(buses.vm_max, 1.2)][USUAL.index(kind)]
    va = buses.va_start.copy()
    if kind == USUAL[0]:
        va = va + np.angle(voltage * np.exp(-1j * buses.va_start))
    generation = looked_up(given.dispatch, generators.id, 0j)
    return Point(vm=vm.clip(buses.vm_min, buses.vm_max), va=va, generation=generation, closed=network.closed_as_given)
