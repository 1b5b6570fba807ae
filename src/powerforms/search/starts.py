"""Solves from other starting points. The AC model may have several local optima, even with all integers fixed."""

import attrs
import numpy as np

from powerforms.modelling.values import Guess
from powerforms.network.data import Network
from powerforms.network.given import looked_up
from powerforms.network.point import Point
from powerforms.search.ac_model import ACModel, Plan
from powerforms.search.trials import Trials
from powerforms.solvers.program import Result

USUAL = ("the source's voltages", "the lowest voltages", "the highest voltages")


@attrs.frozen(eq=False)
class Start:
    guess: Guess | str | None = None  # or one of the usual ones, or none for a cold start
    as_given: bool = True  # with the topology as given, whatever the guess's is


def solve_from(ac: ACModel, start: Start) -> tuple[Plan | None, Result]:
    guess, switching = start.guess, ac.switching
    if isinstance(guess, str):
        guess = Guess(points={grid.name: _usual(grid.network, guess) for grid in ac.model.declared.posed_grids})
    x = ac.nonlinear.start if guess is None else ac.vector(guess)
    integers, begin = x[ac.integers].round().clip(ac.lower, ac.upper), Result(x) if guess and guess.points else None
    if switching is None or not start.as_given:
        allowed = switching is None or switching.allows(integers[switching.columns] > 0.5)
        result = ac.solve(integers, warm=begin) if allowed else Result()
    elif not switching.allows(switching.start):
        result = Result()
    else:
        result = Trials(ac, np.random.default_rng(0)).solve(switching.start, begin).result
        if guess and guess.variables and switching.further.any():
            kept = np.where(switching.further, integers, switching.integer_bounds(switching.start, switching.start)[0])
            result = min(result, ac.solve(kept, warm=begin), key=lambda found: found.value)
    return ac.plan(result), result


def _usual(network: Network, kind: str) -> Point:
    buses, generators, given = network.buses, network.generators, network.given
    voltage = looked_up(given.voltage, buses.id, np.exp(1j * buses.va_start))
    vm = [abs(voltage), np.maximum(buses.vm_min, 0.5), np.minimum(buses.vm_max, 1.2)][USUAL.index(kind)]
    va = buses.va_start + np.angle(voltage * np.exp(-1j * buses.va_start)) * (kind == USUAL[0])
    generation = looked_up(given.dispatch, generators.id, 0j)
    return Point(vm=vm.clip(buses.vm_min, buses.vm_max), va=va, generation=generation, closed=network.closed_as_given)
