"""What `Problem.solve` hands over to."""

import contextlib
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from powerforms.engine.arguments import DEFAULT_GAP, ignored_arguments, notes_on_given_model
from powerforms.engine.convex import priced_in_ac, solve_convex
from powerforms.engine.convex_check import with_bound_checked
from powerforms.engine.exact import solve_exact
from powerforms.engine.findings import Findings, solution_of
from powerforms.engine.secure import with_baseline
from powerforms.engine.splitting import solve_splitting, split_models
from powerforms.errors import InputError, warn_of_no_effect
from powerforms.levers.splitting import NeedsBusbars
from powerforms.model.model import Model
from powerforms.network.given import among
from powerforms.reductions.spec import ModelSpec
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock, interruptible
from powerforms.runtime.parallel import Pool
from powerforms.solvers.program import Tuning


def check_gap(gap: float) -> None:
    if not (isinstance(gap, int | float) and 0 <= gap < 1):
        raise InputError(f"the gap is a fraction from 0 up to 1, such as 0.001, not {gap!r}")


@contextlib.contextmanager
def working(executor: Any = None, workers: int | None = None) -> Iterator[Pool]:
    """Around any long call: a pool, Ctrl-C as the end of time, and no warnings from the numbers of a failing solve."""
    with interruptible(), np.errstate(all="ignore"), Pool(executor, workers) as pool:
        yield pool


def solve(
    spec: ModelSpec,
    clock: Clock,
    *,
    model: Model | None = None,
    solver: str | None = None,
    gap: float = DEFAULT_GAP,
    seed: int = 0,
    tuning: Tuning | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Solution:
    """The model itself says how it is to be solved, and what its value means."""
    check_gap(gap)
    if model is not None and not (isinstance(model, Model) and model.declared.grids):
        raise InputError("model is what problem.build() returns")
    notes = [] if model is None else notes_on_given_model(spec, model)
    given, tuning, bounds = model is not None, tuning or Tuning(), spec.problem.bounds
    with working(executor, workers) as pool:
        try:
            model = model or spec.varied(reduced=spec.problem.formulation.kind != "exact").build()
        except NeedsBusbars as needed:
            models = split_models(spec, needed.stations, attrs.evolve(tuning, by_name=solver == "ipopt"), clock)
            notes += ignored_arguments(spec.problem.formulation, True, gap, seed, executor)
            warn_of_no_effect(notes, stacklevel=3)
            split = solve_splitting(models, pool, clock, solver, gap, seed)
            return attrs.evolve(split, notes=[*split.notes, *notes])
        may_share_work = not given and bool(model.integer_variables())
        notes += ignored_arguments(model.declared.formulation, may_share_work, gap, seed, executor)
        warn_of_no_effect(notes, stacklevel=3)
        spec = with_baseline(spec, model, clock)
        as_given = Findings() if given or spec.any_cost else cost_as_given(spec, model, clock)
        if bounds is not None and bounds.empty:
            found = Findings(bound=np.inf, restricted=bool(model.declared.restrictions))
        elif model.declared.formulation.kind != "exact":
            found = solve_convex(spec, model, solver, gap, tuning, clock)
            if not (given or spec.any_cost or spec.as_given):  # what a user added to the model would be missing in AC
                found = with_bound_checked(spec, model, priced_in_ac(spec, model, found, clock), clock)
        elif solver in (None, "ipopt"):
            tuning = attrs.evolve(tuning, by_name=solver is not None)
            found = solve_exact(spec, model, None if given else pool, seed, tuning, clock)
        else:
            raise InputError(f"the solver for the AC model is ipopt, not {solver!r}")
        found = attrs.evolve(found, as_given=as_given.as_given, notes=found.notes + as_given.notes + notes)
        return solution_of(spec, model, found, clock)


def cost_as_given(spec: ModelSpec, model: Model, clock: Clock) -> Findings:
    """For a grid that is to be made radial, and whose own topology may be no point of the model, or whose taps move.

    With nothing to dispatch, the grid as given has a cost even if it breaks its limits.
    """
    if spec.as_given or not (model.declared.is_radial or model.declared.taps):
        return Findings()
    spec, network = spec.varied(as_given=True, bounds=None), spec.problem.network
    cost = solve(spec, Clock(clock.left / 8), workers=1).objective
    buses, branches, generators = network.buses, network.branches, network.generators
    pinned = buses.vm_min == buses.vm_max
    at_source = (pinned & among(network.given.anchors, buses.id))[generators.bus]
    if (
        cost is not None
        or not model.declared.is_radial
        or not (at_source | ((generators.p_min == generators.p_max) & (generators.q_min == generators.q_max))).all()
    ):
        return Findings(as_given=cost)
    unrated = np.full(len(branches), np.inf)
    loose = attrs.evolve(
        network,
        buses=attrs.evolve(
            buses, vm_min=np.where(pinned, buses.vm_min, 0.5), vm_max=np.where(pinned, buses.vm_max, 1.5)
        ),
        branches=attrs.evolve(branches, rating_from=unrated, rating_to=unrated),
    )
    cost = solve(spec.varied(network=loose), Clock(clock.left / 8), workers=1).objective
    note = "The grid as given breaks its limits. Its cost, and so the saving, are those of its power flow all the same."
    return Findings(as_given=cost, notes=[note] * (cost is not None))
