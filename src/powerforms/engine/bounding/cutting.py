"""The cutting-plane method: solve a convex model, and add the formulation's cuts until they stop raising the bound."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.bounding.settings import BOUND
from powerforms.errors import InputError
from powerforms.formulations.base import Formulation
from powerforms.formulations.own_hooks import has_own
from powerforms.model.model import Model
from powerforms.model.values import Values, read_values
from powerforms.runtime.clock import Clock
from powerforms.solvers import selection
from powerforms.solvers.compilers.compile_conic import compile_conic
from powerforms.solvers.compilers.conic import Conic
from powerforms.solvers.compilers.linear_rules import bounds_of
from powerforms.solvers.methods.branching import at_integers
from powerforms.solvers.program import Result, Tuning


def _patience(formulation: Formulation) -> int:
    """Return the number of consecutive stalled rounds after which the loop ends.

    Built-in cuts only strengthen a bound. A user's cuts may be lazy constraints, and many can be needed before the
    value moves. An approximation is meaningless without them, whereas a relaxation's bound holds after any round.
    """
    if not has_own(formulation, "separate"):
        return 2
    return 10 if formulation.kind == "relaxation" else 200


class CuttingPlanes:
    """A convex model with its compiled form, which is renewed whenever cuts are added."""

    def __init__(self, model: Model, clock: Clock, tuning: Tuning | None = None) -> None:
        self.model = model
        self.clock = clock
        self._tuning = tuning or Tuning()
        self.conic = compile_conic(model)
        self._earlier: list[Conic] = []  # Earlier compiled forms, without their matrices.
        self.notes: list[str] = []
        self.stopped_early = False  # Whether a loop ended before `separate` had run out of cuts.
        self._patience = _patience(model.declared.formulation)

    @property
    def start(self) -> Array:
        """The starting values of the integer variables."""
        return bounds_of(self.model, self.model.integer_variables())[2]

    def at(self, integers: Array, solver: str | None = None) -> Result:
        """Solve with the integer variables fixed at these values, add cuts until none is left, and return the result.

        NaN leaves a variable free. The result's bound holds only for these integer values.
        """
        last, stalls = Result(), 0
        while True:
            if len(integers):
                if len(integers) != len(self.conic.integers):
                    raise InputError(
                        f"{type(self.model.declared.formulation).__name__}.separate cannot add an integer variable to "
                        "a model that already has some: make the variable in constraint_voltage"
                    )
                result = at_integers(self.conic, integers, self.clock.left)
            else:
                result, self.notes = selection.solve(self.conic, solver, self.clock.left, 1e-7, Result(), self._tuning)
                if result.x is not None and result.duals is None:  # The integer solvers return no duals.
                    fixed = at_integers(self.conic, result.x[self.conic.integers], self.clock.left)
                    result = attrs.evolve(result, duals=fixed.duals)
            if result.x is None:
                kept = last if result.status == "unknown" and last.x is not None else result
                self.stopped_early |= kept is last
                return attrs.evolve(kept, bound=max(last.bound, result.bound))
            stalls = stalls + 1 if result.bound - last.bound < BOUND.cuts_stalled * abs(result.value) else 0
            last = attrs.evolve(result, bound=max(last.bound, result.bound))
            self.model.assign(self.conic.columns, result.x)
            if stalls >= self._patience or self.clock.expired:
                self.stopped_early = True
                return last
            if not self._separate():
                return last
            previous, self.conic = self.conic, compile_conic(self.model)
            self._earlier.append(attrs.evolve(previous, a=previous.a[:0]))
            if previous.columns != self.conic.columns:
                last = Result(bound=last.bound)

    def values(self, result: Result) -> Values:
        """Read the values of a result, using the compiled form that the model had when it was solved."""
        forms = [
            conic for conic in (self.conic, *self._earlier) if result.duals is None or len(conic.b) == len(result.duals)
        ]
        return read_values(self.model, forms[0], result)

    def _separate(self) -> bool:
        """Let every state's formulation add its cuts, and return whether any did."""
        return any([grid.formulation.separate(grid.model) for grid in self.model.declared.grids])  # noqa: C419

    def solve(self, first: Result, solver: str | None, gap: float) -> Result:
        """Alternate between solving the mixed-integer model and cutting at its optimum, and return the best result.

        `first` is the result at the starting values of the integer variables.
        """
        best = first
        bound = -np.inf
        settled = {(self.start + 0.0).tobytes()}  # Adding 0.0 turns -0.0 into 0.0, whose bytes differ.
        while True:
            conic = self.conic
            result, self.notes = selection.solve(
                conic, solver, max(0.97 * self.clock.left - 0.1, 0), gap, best, self._tuning
            )
            bound = max(bound, result.bound)
            if result.x is None or (integers := result.x[conic.integers].round() + 0.0).tobytes() in settled:
                break
            settled.add(integers.tobytes())
            refined = self.at(integers)
            if refined.status == "unknown" and self.conic is conic:
                refined = result
            best = min(best, refined, key=lambda found: found.value)
            if self.conic is conic or self.clock.expired or best.value - bound <= gap * abs(bound):
                break
            if best.x is not None and len(best.x) != len(self.conic.c):
                best = at_integers(self.conic, best.x[conic.integers], self.clock.left)
        return attrs.evolve(best, bound=min(bound, best.value), unbounded=result.unbounded)
