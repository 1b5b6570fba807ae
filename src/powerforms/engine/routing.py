"""The implementation of `Problem.solve`: choose the search space, and run the engine that suits the formulation."""

import contextlib
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from powerforms.basics.notes import Note, as_notes
from powerforms.building.authorship import take_back
from powerforms.engine.arguments import DEFAULT_GAP, ignored_arguments, notes_on_given_model
from powerforms.engine.findings import Findings
from powerforms.engine.run import Run
from powerforms.engine.search_space import OneModel, SearchSpace
from powerforms.engine.secure import with_baseline
from powerforms.engine.splitting import SplitSpace
from powerforms.errors import InputError, warn_of_no_effect
from powerforms.model.model import Model
from powerforms.network.given import among
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.standard import AnyCost, GridAsGiven
from powerforms.reductions.symmetry import OrderedCircuits
from powerforms.results.solution import Solution
from powerforms.runtime.clock import Clock, interruptible
from powerforms.runtime.parallel import Pool
from powerforms.solvers.program import Tuning

SEARCH_SECONDS = 60.0  # The time limit of an AC search over integer variables that is given none.


def check_gap(gap: float) -> None:
    """Raise an `InputError` unless the gap is a fraction from 0 up to, but not including, 1."""
    if not (isinstance(gap, int | float) and 0 <= gap < 1):
        raise InputError(f"the gap is a fraction from 0 up to 1, such as 0.001, not {gap!r}")


@contextlib.contextmanager
def working(executor: Any = None, workers: int | None = None) -> Iterator[Pool]:
    """Provide a pool of workers for a long call.

    Within the context, Ctrl-C acts like the end of the time limit, and NumPy does not warn about the numbers of a
    failing solve.
    """
    with interruptible(), np.errstate(all="ignore"), Pool(executor, workers) as pool:
        yield pool


def search_space(spec: ModelSpec, tuning: Tuning, clock: Clock) -> SearchSpace:
    """Return the problem's search space, with its baseline.

    The model is built here, so that an error in it is raised in the caller's process and not in a worker.
    """
    model = spec.declare()
    if model.declared.splittable:
        return SplitSpace(spec, model, tuning, clock)
    is_convex = spec.problem.formulation.kind != "exact"
    model = (spec.reduced_by(OrderedCircuits()) if is_convex else spec).complete(model)
    return OneModel(with_baseline(spec, model, clock), model, tuning)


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
    """Solve a problem in its own formulation. The arguments are those of `Problem.solve`."""
    check_gap(gap)
    if model is not None and not (isinstance(model, Model) and model.declared.grids):
        raise InputError("model is what problem.build() returns")
    notes = []
    if model is not None:
        take_back(model)
        notes += notes_on_given_model(spec, model)
    formulation = spec.problem.formulation if model is None else model.declared.formulation
    tuning = tuning or Tuning()
    tightened = spec.problem.bounds
    if formulation.kind == "exact":
        if solver not in (None, "ipopt"):
            raise InputError(f"the solver for the AC model is ipopt, not {solver!r}")
        tuning = attrs.evolve(tuning, by_name=solver is not None)
    with working(executor, workers) as pool:
        if model is None:
            space = search_space(spec, tuning, clock)
        else:
            # Its baseline must be found on the network with the selector switches.
            if model.declared.main_grid.posed.given.busbars:
                spec = spec.varied(network=model.declared.problem.network)
            space = OneModel(with_baseline(spec, model, clock), model, tuning, is_given=True)
        may_share_work = model is None and space.has_choices
        notes += ignored_arguments(space.model.declared.formulation, may_share_work, gap, seed, executor)
        notes = as_notes(notes, "no_effect")
        warn_of_no_effect(notes, stacklevel=3)
        as_given = cost_as_given(space, clock) if model is None else Findings()
        if tightened is not None and tightened.empty:
            found, plan = Findings().with_model_bound(np.inf, spec, space.model), None
        elif space.model.declared.formulation.kind != "exact":
            found, plan = space.solve_convex(solver, gap, clock)
        else:
            if space.has_choices and clock.limit == np.inf:
                clock.limit = SEARCH_SECONDS
            run = Run(space, clock, pool if may_share_work else Pool(workers=1), seed=seed)
            found, plan = run.execute(), run.best
        found = attrs.evolve(found, as_given=as_given.as_given, notes=found.notes + as_given.notes + notes)
        return space.solution(found, plan, clock)


def cost_as_given(space: SearchSpace, clock: Clock) -> Findings:
    """Find the cost of the grid as given, for the problems whose search does not find it.

    Those are the problems that make the grid radial or move its settings. If there is nothing to dispatch, the grid as
    given has a cost even if it violates its limits.
    """
    spec, model = space.spec, space.model
    if spec.has(GridAsGiven, AnyCost) or not (model.declared.is_radial or model.declared.moves_settings):
        return Findings()
    if spec.problem.bounds is not None and spec.problem.formulation.kind == "relaxation":
        return Findings()  # the bounds do not hold for the grid as given, and without them its relaxation is looser
    network = spec.problem.network
    spec = spec.varied(bounds=None).reduced_by(GridAsGiven())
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
    return Findings(as_given=cost, notes=[] if cost is None else [Note(note, "given_breaks_limits")])
