"""Test a limit on true AC points: its statement, its gradient, and its constraints before and after outages."""

import copy
import pickle
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import cloudpickle
import cvxpy as cp
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.basics.digest import content_digest
from powerforms.errors import InputError
from powerforms.formats.load import NetworkSource, load
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.base import Formulation, as_formulation
from powerforms.formulations.qc_mccormick import QCRecursiveMcCormick
from powerforms.formulations.soc import SOC
from powerforms.limits.base import BuiltInLimit, Limit, name_of
from powerforms.limits.constraints import envelope
from powerforms.limits.flows import QUANTITIES, Flows, flows_of_model, flows_of_powers
from powerforms.limits.layout import LimitLayout
from powerforms.limits.posed import SIDES, AlreadyPosed, PosedLimit, check_names, pose
from powerforms.model.model import Model
from powerforms.powerflow.flows import OutageFlows
from powerforms.problems.opf import OPF
from powerforms.problems.ots import OTS
from powerforms.reductions.spec import ModelSpec
from powerforms.solvers.compilers.nonlinear import compile_nonlinear
from powerforms.solvers.methods.least_miss import Undecided
from powerforms.studies.check import miss_of_point
from powerforms.studies.sampled_states import RESPONSE, SampledState, sampled_states

_STEP = 1e-5  # per unit, of a finite difference
_GRADIENT_TOLERANCE = 1e-3  # of the change over that step
_TOLERANCE = 1e-6  # per unit


@attrs.frozen(eq=False, repr=False)
class LimitCheck:
    """True if nothing is wrong. `failures` has a sentence on the first failure of each kind.

    The kinds are "statement", "pickling", "batch", "gradient", "exact model" and "relaxation".
    """

    limit: str
    points: int
    failures: dict[str, str]
    undecided: int = 0  # models of which the solver could not tell whether they cut the point off

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        if self.failures:
            causes = (f"{kind}: {cause}" for kind, cause in self.failures.items())
            return "\n".join([f"The limit {self.limit!r} is wrong.", *causes])
        doubt = f" The solver could not judge {self.undecided} models." if self.undecided else ""
        return f"The limit {self.limit!r} passes at all {self.points} sampled AC points.{doubt}"


def check_limit(
    limit: Limit,
    network: NetworkSource,
    *,
    formulations: Iterable[Formulation] = (SOC(), QCRecursiveMcCormick()),
    samples: int = 4,
    seed: int = 0,
) -> LimitCheck:
    """Test that a limit's hooks agree with each other, at random AC power flows of a grid.

    Each sample has other loads, setpoints and an outage, and every second one has an open branch. The gradient is
    compared with finite differences. The lower and upper values are then moved onto the sample, before and after the
    outage, and no relaxation may cut it off. Passing is evidence, not proof.

    Parameters
    ----------
    limit : Limit
        The limit to test.
    network : path, name, pandapower net, pypowsybl network or Network
        A grid on which the limit can be stated. A small one is quicker.
    formulations : list of Formulation, default SOC and QCRecursiveMcCormick
        The relaxations to write the constraints in.
    samples : int, default 4
        The number of AC points.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    LimitCheck
        It is true if the limit passes. Its `failures` give the cause of each kind of failure, and so does its text.

    Examples
    --------
    >>> class Corridor(pf.Limit):
    ...     def quantity(self, flows):
    ...         return flows.at_branches([1, 2]) @ flows.p_from
    >>> pf.check_limit(Corridor(unit="MW", upper=400), "pglib_opf_case5_pjm", samples=1)
    The limit 'Corridor' passes at all 1 sampled AC points.
    """
    if not isinstance(limit, Limit):
        raise InputError(f"check_limit takes a powerforms.Limit object, not {limit!r}")
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"samples must be a whole number, one or more, not {samples!r}")
    relaxations = [as_formulation(formulation) for formulation in formulations]
    for formulation in relaxations:
        if formulation.kind != "relaxation":
            raise InputError(f"only a relaxation can be checked, and {type(formulation).__name__} is not one")
    random = np.random.default_rng(seed)
    states = list(sampled_states(load(network), random, samples))
    trial = _Trial(limit, relaxations, random)
    try:
        for state in states:
            trial.run(state)
    except InputError as error:
        trial.failures.setdefault("statement", f"{error}.")
    return LimitCheck(name_of(limit), len(states), trial.failures, trial.undecided)


@attrs.define
class _Trial:
    """The tests of one limit, and the first failure of each kind that they have found."""

    limit: Limit
    relaxations: list[Formulation]
    random: np.random.Generator
    failures: dict[str, str] = attrs.Factory(dict)
    undecided: int = 0

    def run(self, state: SampledState) -> None:
        """Apply every test at one sample. The built-in limits are tight there in any case."""
        own = []
        if not isinstance(self.limit, BuiltInLimit):
            check_names([name_of(self.limit)])
            posed = pose(self.limit, state.network, _first_period(self.limit))
            flows = flows_of_powers(posed.network, state.point.flows(state.network), state.point.vm)
            self._note("pickling", _pickling_faults(posed))
            self._note("batch", _batch_faults(posed, flows, self.random))
            self._note("gradient", _gradient_faults(posed, flows, self.random))
            self._note("exact model", _exact_faults(posed, state))
            self._note("exact model", _solver_faults(posed, state))
            own = [_moved_onto(posed, state)]
        self._note("gradient", _sensitivity_faults(name_of(self.limit), own, state, self.random))
        self._note("relaxation", self._relaxation_faults(own, state))

    def _note(self, kind: str, faults: Iterator[str]) -> None:
        """Record the first of these faults. The test is not run if one of its kind has already failed."""
        if kind not in self.failures and (fault := next(faults, None)):
            self.failures[kind] = fault

    def _relaxation_faults(self, own: list[PosedLimit], state: SampledState) -> Iterator[str]:
        """Yield a sentence for each relaxation that cuts off the sampled point."""
        options: dict[str, Any] = {"limits": [AlreadyPosed(posed) for posed in own]}
        if state.outage:
            options |= {"security": "strict", "outages": [state.outage.id], **attrs.asdict(RESPONSE)}
        for formulation in self.relaxations:
            problem = (OTS if state.is_switched else OPF)(state.network, formulation, **options)
            try:
                miss = miss_of_point(ModelSpec(problem, outages=(0,) if state.outage else ()), state.point)
            except Undecided:
                self.undecided += 1
                continue
            if miss is not None:
                # The cones that CVXPY makes of a convex function count with the objective.
                culprit = "a convex constraint" if miss.group == "objective" else f"the group {miss.group!r}"
                yield (
                    f"In {type(problem).__name__} with {type(formulation).__name__}, {culprit} cuts off a true AC "
                    f"point by {miss.violation:.3g}, although that keeps the limit. A bound would be false."
                )


def _first_period(limit: Limit) -> str:
    """Return the name of a period for which the limit has values, if it has them by period."""
    stated = [getattr(limit, side) for side in SIDES]
    return next((str(name) for side in stated if isinstance(side, Mapping | pd.Series) for name in dict(side)), "")


def _as_batch(flows: Flows, *changes: Mapping[str, Array]) -> Flows:
    """Return a batch of power flows with one column for each additive change of `flows`."""
    columns: dict[str, Any] = {
        name: np.transpose([getattr(flows, name) + change.get(name, 0) for change in changes]) for name in QUANTITIES
    }
    return attrs.evolve(flows, **columns)


def _pickling_faults(posed: PosedLimit) -> Iterator[str]:
    """Yield a sentence if the limit cannot be pickled, or if pickling changes its data."""
    try:
        twin = cloudpickle.loads(cloudpickle.dumps(copy.copy(posed.limit)))
    except (pickle.PickleError, TypeError, AttributeError) as error:
        yield f"It cannot be sent to a worker process: {error}."
    else:
        if content_digest(twin) != content_digest(posed.limit):
            yield "Its data change when it is sent to a worker process, so tightened bounds would not be accepted."


def _batch_faults(posed: PosedLimit, flows: Flows, random: np.random.Generator) -> Iterator[str]:
    """Yield a sentence if the values of a batch differ from those of its power flows taken one at a time."""
    other = {name: 0.01 * random.normal(size=len(getattr(flows, name))) for name in QUANTITIES}
    together = posed.values(_as_batch(flows, {}, other))
    apart = np.hstack([posed.values(_as_batch(flows, change)) for change in ({}, other)])
    if not np.allclose(together, apart, 1e-9, 1e-9):
        yield "values mixes the power flows of a batch: each column must follow from the same column of the flows."


def _gradient_faults(posed: PosedLimit, flows: Flows, random: np.random.Generator) -> Iterator[str]:
    """Yield a sentence for each quantity in which the gradient differs from a central finite difference."""
    gradient = posed.gradient(flows)
    for name in QUANTITIES:
        step = _STEP * random.normal(size=len(getattr(flows, name)))
        ahead, behind = (posed.values(_as_batch(flows, {name: sign * step}))[:, 0] for sign in (1, -1))
        stated = gradient[name] @ step if name in gradient else np.zeros(len(posed))
        if (member := _first_mismatch(stated, (ahead - behind) / 2)) is not None:
            yield (
                f"For {posed.ids[member]!r}, the derivative in {name} along a random direction is "
                f"{stated[member] / _STEP:.6g} by gradient, and {(ahead - behind)[member] / 2 / _STEP:.6g} by values."
            )


def _sensitivity_faults(
    name: str, own: list[PosedLimit], state: SampledState, random: np.random.Generator
) -> Iterator[str]:
    """Compare the sensitivities that the secure dispatch uses with two power flows after the outage."""
    if state.outage is None:
        return
    flows, outage = state.flows, state.outage
    layout, before = LimitLayout.of(state.network, flows.limits, own), flows.operation
    step = np.zeros(len(flows.controls))
    change = flows.controls.split(step)
    for control in ("pg", "p_extra", "q_extra", "w"):
        change[control] += _STEP * random.normal(size=len(change[control]))

    def values(sign: int) -> Array:
        moved = attrs.evolve(
            before,
            generation=before.generation + sign * change["pg"],
            extra=before.extra + sign * (change["p_extra"] + 1j * change["q_extra"]),
            setpoint=np.sqrt(before.held_at**2 + sign * change["w"]),
        )
        other = OutageFlows(state.network, moved, RESPONSE, flows.limits)
        after = other.partly(outage, 1.0)
        return np.nan * layout.allowed if after is None else layout.values(other, other.as_batch(after))[:, 0]

    limits, after = np.arange(len(layout))[layout[name]], flows.partly(outage, 1.0)
    if after is None or not len(limits) or (matrix := layout.sensitivities(flows, after, limits)) is None:
        return
    if (at := _first_mismatch(matrix @ step, ((values(1) - values(-1)) / 2)[limits], 1e-7)) is not None:
        element = layout.labels(limits[[at]])[0, 0]
        yield f"After the outage of {outage.id}, the sensitivity of {element!r} differs from a finite difference."


def _first_mismatch(stated: Array, measured: Array, noise: float = 1e-10) -> int | None:
    """Return the position of the first derivative that differs from its finite difference, or None."""
    wrong = np.flatnonzero(abs(stated - measured) > noise + _GRADIENT_TOLERANCE * abs(measured))
    return int(wrong[0]) if len(wrong) else None


def _exact_faults(posed: PosedLimit, state: SampledState) -> Iterator[str]:
    """Yield a sentence for each side of the envelope that differs from the limit's values in the AC model.

    An envelope with variables of its own has no value there, and is not compared.
    """
    model, formulation = Model(state.network), ACPolar()
    formulation.add_power_flow(model, 1.0 * state.point.closed)
    sides = envelope(posed, model, flows_of_model(posed.network, model, is_exact=True))
    for expression, value in formulation.lift(model, state.point):
        if isinstance(expression, cp.Variable):
            expression.value = np.nan_to_num(value)
    true = posed.values_at(state.point, state.network)
    has_lower, has_upper = (np.isfinite(side).any() for side in np.hstack([posed.intact, posed.after_outage]))
    for side, is_needed in zip(sides, (has_upper, has_lower), strict=True):
        if side is None and is_needed:
            yield "envelope gives None for a side that has a limit, and must give the quantity itself."
        elif side is not None and side.value is not None and abs(side.value - true).max() > _TOLERANCE:
            member = int(abs(side.value - true).argmax())
            yield (
                f"For {posed.ids[member]!r}, the constraint has {side.value[member]:.6g} per unit where values gives "
                f"{true[member]:.6g}."
            )


def _solver_faults(posed: PosedLimit, state: SampledState) -> Iterator[str]:
    """Yield a sentence if the AC solver cannot take the limit's constraints, as with a norm."""
    try:
        compile_nonlinear(OPF(state.network, limits=[AlreadyPosed(posed)]).build())
    except InputError as error:
        yield f"No plan can be sought with it, because {error}."


def _moved_onto(posed: PosedLimit, state: SampledState) -> PosedLimit:
    """Return the limit with each of its finite sides at the sample's own value, before and after the outage."""
    room = np.array([[-1], [1]]) * _TOLERANCE / 10
    intact = posed.values_at(state.point, state.network) + room
    moved = attrs.evolve(posed, intact=np.where(np.isfinite(posed.intact), intact, posed.intact))
    if state.outage is None:
        return moved
    family = LimitLayout.of(state.network, state.flows.limits, [posed]).own[posed.name]
    (batch,) = state.flows.batches([state.outage])
    after = np.nan_to_num(family.values(state.flows, batch)[:, 0], nan=np.inf)
    return attrs.evolve(moved, after_outage=family.sides(after))
