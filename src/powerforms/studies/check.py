"""Test that a relaxation is valid, by checking that it contains randomly sampled AC-feasible points."""

import math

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
_SECONDS = 30.0  # the time limit for checking one point
_FURTHER_SAMPLERS = {
    "with an outage": sampled_problems.with_an_outage,
    "with injections": sampled_problems.with_injections,
    "with taps": sampled_problems.with_taps,
}


@attrs.frozen(eq=False, repr=False)
class Failure:
    """A counterexample: `point` is AC-feasible on `network`, but violates a constraint group by `violation`."""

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
    """The result of `check_formulation`, which is true if no point was cut off.

    `failures` holds the first counterexample for each problem and constraint group.
    """

    formulation: str
    points: int
    failures: list[Failure]
    undecided: int = 0  # the number of further points on which the solver reached no verdict

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        if self.failures:
            return "\n\n".join([f"{self.formulation} is not a valid relaxation.", *map(repr, self.failures)])
        doubt = f" The solver could not judge {self.undecided} more." if self.undecided else ""
        return f"{self.formulation} keeps all {self.points} sampled AC points, of OPF and of OTS.{doubt}"


def check_formulation(formulation: Formulation, *, samples: int = 40, seed: int = 0) -> Check:
    """Search random grids for an AC-feasible point that a relaxation cuts off.

    The relaxation is first tested in OPF and OTS. If it passes, it is also tested with a post-contingency state, with
    a problem's own injections, and with moved taps. The variables that `Formulation.lift` names are fixed at their true
    values. Any other variable, such as a subclass's own, may take any value, which must be whole if the variable is
    integer. Passing is evidence of validity, not a proof.

    Parameters
    ----------
    formulation : Formulation
        The relaxation to test.
    samples : int, default 40
        The number of random grids for OPF, and again for OTS. Each further test uses a quarter as many.
    seed : int, default 0
        The seed of the random grids.

    Returns
    -------
    Check
        An object that is true if no point was cut off. Its `failures` hold the first counterexample for each problem
        and constraint group, and `points` is the number of points that were judged.

    Examples
    --------
    >>> import powerforms as pf
    >>> bool(pf.check_formulation(pf.SOC(), samples=1))
    True
    """
    formulation = as_formulation(formulation)
    if formulation.kind != "relaxation":
        raise InputError(f"only a relaxation can be checked, and {type(formulation).__name__} is not one")
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"samples must be a whole number, one or more, not {samples!r}")
    trial = _Trial(formulation, np.random.default_rng(seed))
    trial.run("", sampled_problems.plain, samples)
    if not trial.failures:
        for label, sampler in _FURTHER_SAMPLERS.items():
            trial.run(label, sampler, math.ceil(samples / 4))
    return Check(type(formulation).__name__, trial.points, list(trial.failures.values()), trial.undecided)


@attrs.define
class _Trial:
    """The running tally of one call of `check_formulation`."""

    formulation: Formulation
    random: np.random.Generator
    points: int = 0
    undecided: int = 0
    failures: dict[tuple[str, str], Failure] = attrs.Factory(dict)

    def run(self, label: str, sampler: sampled_problems.Sampler, samples: int) -> None:
        """Test `samples` points each of OPF and OTS, and record the first failure of each constraint group."""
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
    """Return the constraint group or cut of the spec's model that the point violates, or None if there is none."""
    clock = Clock(_SECONDS)
    model = with_cuts(spec, clock)
    lifted = lift(model, {"": point})
    miss = cut_off_by(model, lifted, _TOLERANCE, clock, integer=True)
    if miss is None and any([grid.formulation.separate(grid.model) for grid in model.declared.grids]):  # noqa: C419
        miss = cut_off_by(model, lifted, _TOLERANCE, clock, integer=True)
    return miss
