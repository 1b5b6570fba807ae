"""Test a relaxation on true AC points."""

import attrs
import numpy as np
import pandas as pd

from powerforms.engine.bounding.lifting import Miss, cut_off_by, lift
from powerforms.engine.bounding.plan_check import with_cuts
from powerforms.errors import InputError
from powerforms.formulations.base import Formulation, as_formulation
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.solvers.methods.least_miss import Undecided
from powerforms.studies import sampled_problems

_TOLERANCE = 1e-6
_SECONDS = 30.0  # for one point
_FURTHER_SAMPLERS = {
    "with an outage": sampled_problems.with_an_outage,
    "with injections": sampled_problems.with_injections,
    "with taps": sampled_problems.with_taps,
}


@attrs.frozen(eq=False, repr=False)
class Failure:
    """A constraint group that `point`, which is AC-feasible on `network`, misses by `violation`."""

    problem: str
    group: str
    violation: float
    network: Network
    point: Point

    def __repr__(self) -> str:
        point, branches = self.point, self.network.branches
        voltages = pd.DataFrame({"vm_pu": point.vm, "va_degree": np.degrees(point.va)}, self.network.buses.id)
        ends = zip(branches.from_bus[~point.closed] + 1, branches.to_bus[~point.closed] + 1, strict=True)
        opened = ", ".join(f"{tail}-{head}" for tail, head in ends) or "none"
        headline = f"{self.problem}: the group {self.group!r} cuts off this AC point by {self.violation:.3g}"
        return f"{headline}\n{voltages.T.round(4).to_string()}\nopen branches: {opened}"


@attrs.frozen(eq=False, repr=False)
class Check:
    """True if no point was cut off. `failures` holds the first one for each problem and group."""

    formulation: str
    points: int
    failures: list[Failure]
    undecided: int = 0  # further points, of which the solver could not tell whether they are cut off

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        if self.failures:
            return "\n\n".join([f"{self.formulation} is not a valid relaxation.", *map(repr, self.failures)])
        doubt = f" The solver could not judge {self.undecided} more." if self.undecided else ""
        return f"{self.formulation} keeps all {self.points} sampled AC points, of OPF and of OTS.{doubt}"


def check_formulation(formulation: Formulation, *, samples: int = 40, seed: int = 0) -> Check:
    """Look for a true AC point that the relaxation cuts off, on `samples` random grids each for OPF and OTS.

    If it keeps all of those, it is also tried with the state after an outage, with injections of the problem's own,
    and with taps that have moved, on a quarter as many grids each. What `Formulation.lift` names is fixed at its true
    value. Any other variable, such as a subclass's own, may take whatever value suits, which must be whole if the
    variable is integer. Passing is evidence, not proof.
    """
    formulation = as_formulation(formulation)
    if formulation.kind != "relaxation":
        raise InputError(f"only a relaxation can be checked, and {type(formulation).__name__} is none")
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"samples must be a whole number, one or more, not {samples!r}")
    trial = _Trial(formulation, np.random.default_rng(seed))
    trial.run("", sampled_problems.plain, samples)
    for label, sampler in _FURTHER_SAMPLERS.items() if not trial.failures else ():
        trial.run(label, sampler, -(-samples // 4))
    return Check(type(formulation).__name__, trial.points, list(trial.failures.values()), trial.undecided)


@attrs.define
class _Trial:
    formulation: Formulation
    random: np.random.Generator
    points: int = 0
    undecided: int = 0
    failures: dict[tuple[str, str], Failure] = attrs.Factory(dict)

    def run(self, label: str, sampler: sampled_problems.Sampler, samples: int) -> None:
        for kind in ("OPF", "OTS"):
            name = f"{kind} {label}".strip()
            for _ in range(samples):
                spec, point = sampler(self.random, self.formulation, kind == "OTS")
                try:
                    miss = miss_of_point(spec, point)
                except Undecided:
                    self.undecided += 1
                    continue
                self.points += 1
                if miss is not None:
                    failure = Failure(name, miss.group, miss.violation, spec.problem.network, point)
                    self.failures.setdefault((name, miss.group), failure)


def miss_of_point(spec: ModelSpec, point: Point) -> Miss | None:
    """Return the group that keeps the point out of the spec's model, cuts included."""
    clock = Clock(_SECONDS)
    model = with_cuts(spec, clock)
    lifted = lift(model, {"": point})
    miss = cut_off_by(model, lifted, _TOLERANCE, clock, integer=True)
    if miss is None and any([grid.formulation.separate(grid.model) for grid in model.declared.grids]):  # noqa: C419
        miss = cut_off_by(model, lifted, _TOLERANCE, clock, integer=True)
    return miss
