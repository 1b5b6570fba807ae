"""Test a relaxation on true AC points."""

import attrs
import cvxpy as cp
import numpy as np
import pandas as pd

from powerforms.bounding.cutting import CuttingPlanes
from powerforms.errors import InputError
from powerforms.formulations.base import Formulation, as_formulation, separates
from powerforms.formulations.model import Model
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.problems.base import Problem
from powerforms.problems.opf import OPF
from powerforms.problems.ots import OTS
from powerforms.runtime.clock import Clock
from powerforms.solvers import workspace
from powerforms.solvers.compilers.compile_conic import compile_conic
from powerforms.solvers.program import Program
from powerforms.studies.sampling import sample

_TOLERANCE = 1e-6
_DEFINITIONS = "definitions of the flows and voltages"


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

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        if self.failures:
            return "\n\n".join([f"{self.formulation} is not a valid relaxation.", *map(repr, self.failures)])
        return f"{self.formulation} keeps all {self.points} sampled AC points, of OPF and of OTS."


def check_formulation(formulation: Formulation, *, samples: int = 40, seed: int = 0) -> Check:
    """Look for a true AC point that the relaxation cuts off, on `samples` random grids each for OPF and OTS.

    What `Formulation.lift` names is fixed at its true value. Any other variable, such as a subclass's own, may take
    whatever value suits, and counts as continuous. Passing is evidence, not proof.
    """
    formulation = as_formulation(formulation)
    if formulation.kind != "relaxation":
        raise InputError(f"only a relaxation can be checked, and {type(formulation).__name__} is none")
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"samples must be a whole number, one or more, not {samples!r}")
    random, failures = np.random.default_rng(seed), dict[tuple[str, str], Failure]()
    for kind in (OPF, OTS):
        for _ in range(samples):
            network, point = sample(random, switching=kind is OTS)
            if found := violated_group(kind(network, formulation), point):
                failures.setdefault((kind.__name__, found[0]), Failure(kind.__name__, *found, network, point))
    return Check(type(formulation).__name__, 2 * samples, list(failures.values()))


def violated_group(problem: Problem, point: Point) -> tuple[str, float] | None:
    """The group that keeps the point out of the problem's model, cuts included, and by how much."""
    model, formulation = problem.build(), problem.formulation
    if separates(formulation):
        planes = CuttingPlanes(model, Clock())
        planes.at(planes.start)
    found = _least_miss(model, formulation, point)
    if found is None and formulation.separate(model):
        found = _least_miss(model, formulation, point)
    return found


def _least_miss(model: Model, formulation: Formulation, point: Point) -> tuple[str, float] | None:
    """Give each group a slack, and minimise their sum. Leaves the model's variables at the point."""
    groups: dict[str, list[cp.Constraint]] = {_DEFINITIONS: []}
    for name, variable in model.variables.items():
        domain = model.domain(variable)
        low, high = np.isfinite(domain.lower), np.isfinite(domain.upper)
        groups[f"bounds of {name}"] = [variable[low] >= domain.lower[low], variable[high] <= domain.upper[high]]
    soft = Program(borrows=True)
    for expression, value in [(model.z, 1.0 * point.closed), *formulation.lift(model, point)]:
        if isinstance(expression, cp.Variable):
            soft.add("point", expression == value)
        else:
            groups[_DEFINITIONS].append(expression == value)
    groups |= model.constraints
    slack = soft.variable("slack", len(groups), lower=0)
    for number, (name, group) in enumerate(groups.items()):
        soft.add(
            name, *(loose for constraint in group if constraint.size for loose in _loosened(constraint, slack[number]))
        )
    soft.minimize(cp.sum(slack))
    conic = compile_conic(soft)
    result, columns = workspace.solve(conic), conic.columns[slack.id]
    if result.x is not None:
        model.assign(conic.columns, result.x)
    if result.bound <= _TOLERANCE:
        return None
    # Where groups share a free variable, either could yield. The later one is the likelier to be new.
    for number, name in reversed(list(enumerate(groups))):
        upper = conic.upper.copy()
        upper[columns] = np.where(np.arange(len(groups)) == number, np.inf, _TOLERANCE / 10)
        if (alone := workspace.solve(conic, (conic.lower, upper))).x is not None:
            return name, alone.value
    missed = np.zeros(len(groups)) if result.x is None else result.x[columns]
    return list(groups)[int(missed.argmax())], float(missed.max())


def _loosened(constraint: cp.Constraint, slack: cp.Expression) -> list[cp.Constraint]:
    if isinstance(constraint, cp.SOC):
        return [cp.SOC(constraint.args[0] + slack, constraint.args[1], axis=constraint.axis)]
    if isinstance(constraint, cp.PSD):
        identity = np.broadcast_to(np.eye(constraint.expr.shape[-1]), constraint.expr.shape)
        return [cp.PSD(constraint.expr + cp.multiply(identity, slack))]
    if isinstance(constraint, cp.constraints.Inequality):
        return [constraint.expr <= slack]
    return [constraint.expr >= -slack] + ([] if isinstance(constraint, cp.NonNeg) else [constraint.expr <= slack])
