"""The tasks that the search for splits hands to the workers."""

import itertools
from collections.abc import Collection, Sequence

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import AFRESH, ACModel
from powerforms.engine.heuristics.splits.outages import MOST_BRANCHES
from powerforms.engine.heuristics.splits.plans import SplitModels, SplitPlan
from powerforms.engine.heuristics.splits.ranking import Choice, SplitRanking, proposals
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trials
from powerforms.engine.verify import VerifiedPlan
from powerforms.model.plan import ActionId, Plan
from powerforms.network.busbars import Busbars, with_couplers
from powerforms.network.data import Network
from powerforms.network.given import among
from powerforms.runtime.clock import Clock
from powerforms.runtime.shipping import Shared
from powerforms.solvers.program import Result

_MOST_VALUED = 160  # splits that get an estimate at each step
_LEAST_VALUED = 10  # that get one even if the time has run out
_FEW_PERIODS = 3  # up to so many, a split is tried in every run of consecutive periods

Screened = tuple[dict[int, float] | None, SplitPlan | None]


def verify_in_model(source: Shared, plan: Plan, clock: Clock) -> VerifiedPlan | None:
    """Verify a plan anew, in a model that has its couplers."""
    ac = _model_of(source, clock)
    x = ac.vector_of(plan)
    if not _switching(ac).allows(_status(ac, x)):
        return None
    return ac.plan_near(x) or ac.plan(ac.solve(x[ac.integers], warm=Result(x)))


def add_corrective_actions(source: Shared, plan: SplitPlan, clock: Clock) -> SplitPlan:
    """Give a plan that was found without corrective actions the dispatch that they allow, in the same couplers."""
    ac = _model_of(source, clock)
    found = attrs.evolve(plan.found, progress=AFRESH)
    while found.unfinished and not ac.clock.expired:
        found = ac.resume(found) or attrs.evolve(found, progress=None)
    return SplitPlan.verified(found, _network(ac))


def undo_actions(source: Shared, plan: Plan, undone: Collection[ActionId], clock: Clock) -> SplitPlan | None:
    """Solve the plan without these actions in any state. The model has couplers for the remaining splits only."""
    ac = _model_of(source, clock)
    x, network, switching = ac.vector_of(plan), _network(ac), _switching(ac)
    is_undone = among({action.id for action in undone if action.kind != "split"}, network.branches.id)
    by_topology = _status(ac, x).reshape(len(switching.parts), -1)
    closed = np.where(is_undone, network.closed_as_given, by_topology).ravel()
    found = ac.plan(Trials(ac).solve(closed, Result(x)).result) if switching.allows(closed) else None
    return SplitPlan.verified(found, network) if found else None


def propose_splits(
    shared: Shared, plan: SplitPlan, known: set[Choice], seed: int, noise: float, place: tuple[int, int], clock: Clock
) -> dict[Choice, float]:
    """Return further splits for a plan with their estimated savings in one state.

    `place` is the worker's number and the number of workers, among which the stations are shared out.
    """
    models: SplitModels = shared.get()
    clock, random = Clock(clock.left), np.random.default_rng(seed)
    name = _congested_state(plan, random, noise)
    state, values = models.states[name], plan.values_in(name)
    unsplit = state.network
    if state.adjustable and values.point.setting:
        unsplit = state.adjustable.setting(values.point.setting.moves).on(unsplit)
        values = attrs.evolve(values, point=attrs.evolve(values.point, setting=None))
    network = with_couplers(unsplit, models.couplers(plan.splits).splits)
    stations = [station for at, station in models.stations.items() if at not in plan.splits][place[0] :: place[1]]
    baseline = models.spec.baseline.points.get(name) if models.spec.baseline else None
    ranking = SplitRanking(network, values, state.scope if len(network.branches) <= MOST_BRANCHES else None, baseline)
    estimates: dict[Choice, float] = {}
    found = proposals(ranking, stations, known, random, noise)
    for choice, estimate in itertools.islice(found, _MOST_VALUED // place[1]):
        if len(estimates) >= _LEAST_VALUED and clock.expired:
            break
        estimates[choice] = estimate
    return estimates


def _congested_state(plan: SplitPlan, random: np.random.Generator, noise: float) -> str:
    """Return the name of the state whose nodal prices spread most. With `noise` it may be another."""
    grids = plan.found.values.grids
    if len(grids) == 1:
        return next(iter(grids))
    return max(grids, key=lambda name: np.ptp(np.nan_to_num(grids[name].prices[0])) * random.lognormal(0, 2 * noise))


def screen_splits(
    source: Shared, base: SplitPlan, buses: Sequence[int], cutoff: float, turn: Clock, clock: Clock
) -> Screened:
    """Add to the plan the split at each of these buses in turn. Return the costs of those tried, and the best plan.

    A cost is infinite if the split is not allowed, or seems to cost more than `cutoff`. The costs are None if the
    limits on actions leave no room for a split. Once its `turn` is over, the task begins no further split.
    """
    ac = _model_of(source, clock)
    x, network, switching = ac.vector_of(base), _network(ac), _switching(ac)
    busbars = {each.station.at: each for each in network.given.busbars}
    wanted = {at: _topologies_with_split(switching, _status(ac, x), busbars[at], base) for at in buses}
    allowed = {at: list(filter(switching.allows, wanted[at])) for at in buses}
    costs = {at: np.inf for at in buses if not allowed[at]}
    if len(costs) == len(buses):
        has_room = len(switching.parts) > 1 or any(_has_room(switching, wanted[at][0]) for at in buses)
        return costs if has_room else None, None
    with ac.without_contingencies():
        warm = ac.solve(x[ac.integers], warm=Result(x))
    best = None
    for at in buses if warm.x is not None else ():
        for closed in allowed[at]:
            to_beat = best.value if best else cutoff
            result = _screened(ac, closed, warm, to_beat)
            if ac.clock.expired:
                break
            costs[at] = min(costs.get(at, np.inf), result.value if result.x is not None else np.inf)
            if result.x is not None and result.value < to_beat:
                best = ac.plan(result) or best
        if ac.clock.expired or turn.expired:
            break
    return costs, SplitPlan.verified(best, network) if best else None


def screen_splits_in_turn(
    source: Shared, base: SplitPlan, buses: Sequence[int], cutoff: float, turn: Clock, clock: Clock
) -> Screened:
    """Screen a further batch, unless the turn is already over."""
    return ({}, None) if turn.expired else screen_splits(source, base, buses, cutoff, turn, clock)


def _screened(ac: ACModel, closed: Array, warm: Result, to_beat: float) -> Result:
    """Solve a topology without contingencies, which is quick, and then with them if it is still cheap enough."""
    with ac.without_contingencies():
        result = Trials(ac).screen(closed, warm).result  # a cutoff would mislead after so far a jump
    if not ac.model.declared.security.limits_flows:
        return result
    if result.value < to_beat:
        result = Trials(ac).screen(closed, result, to_beat).result
    return result if result.value < to_beat else Result()


def _topologies_with_split(switching: Switching, closed: Array, busbars: Busbars, base: SplitPlan) -> list[Array]:
    """Return the status vectors to try for a split: in all periods, and in some runs of them if they may differ."""
    couplers = switching.group[[part.branches.start + busbars.coupler for part in switching.parts]]
    count = len(couplers)
    if count <= _FEW_PERIODS:
        runs = list(itertools.combinations(range(count + 1), 2))
    else:
        rows = [row for feeder in busbars.station.feeders for row in feeder.circuits]
        ends = np.r_[switching.branches.from_bus[rows], switching.branches.to_bus[rows]]
        ends = ends[ends < len(base.points[switching.parts[0].states[0]].vm) - len(base.splits)]
        prices = np.array([base.found.values.grids[part.states[0]].prices[0, ends] for part in switching.parts])
        spread = np.ptp(np.nan_to_num(prices), axis=1)
        congested = np.flatnonzero(spread >= spread.max() / 2).tolist()
        runs = list(itertools.product((0, congested[0]), (count, congested[-1] + 1)))
    return [switching.flipped(closed, couplers[start:stop]) for start, stop in dict.fromkeys([(0, count), *runs])]


def _has_room(switching: Switching, closed: Array) -> bool:
    """Return whether the problem's own rules allow the topology. The ranking has seen to two branches a busbar."""
    x = switching.integer_bounds(closed, closed)[0]
    if switching.others.any() and (x[switching.columns] == closed).all():
        return True
    return bool((switching.rules.excess(x) <= 0).all())


def _model_of(source: Shared, clock: Clock) -> ACModel:
    ac = source.get()
    ac.clock = Clock(clock.left)
    return ac


def _network(ac: ACModel) -> Network:
    return ac.model.declared.main_grid.posed


def _switching(ac: ACModel) -> Switching:
    assert ac.switching is not None
    return ac.switching


def _status(ac: ACModel, x: Array) -> Array:
    return x[ac.integers[_switching(ac).columns]] > 0.5
