"""Plans with splits. Each model holds the couplers of a few splits only, so a plan is kept in a form that fits all."""

import itertools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.engine.heuristics.ac_model import AFRESH, ACModel, VerifiedPlan
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.heuristics.splits.outages import MOST_BRANCHES
from powerforms.engine.heuristics.splits.ranking import Choice, SplitRanking, proposals
from powerforms.engine.heuristics.trials import Trials
from powerforms.model.values import GridValues, Guess, Values
from powerforms.network.busbars import Assignment, with_couplers
from powerforms.network.data import Network
from powerforms.network.point import Point
from powerforms.network.stations import Station
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.runtime.shipping import Shared
from powerforms.security.scope import Scope
from powerforms.solvers.program import Result, Tuning

Splits = Mapping[int, Assignment]  # by the position of the bus

_VALUED = 160  # splits at each step


@attrs.frozen(eq=False)
class SplitPlan:
    """The rows of `values` are those of the network as given, and then a busbar and a coupler for each split."""

    value: float
    splits: Splits
    values: GridValues
    found: VerifiedPlan  # as it was found,
    couplers: Splits  # in the model that has these

    @property
    def whole(self) -> Values:
        return self.found.values

    @property
    def binding(self) -> tuple[int, ...]:
        return self.found.binding

    @classmethod
    def of(cls, plan: VerifiedPlan, network: Network) -> "SplitPlan":
        """From a plan on a network with couplers. Those that it leaves closed go."""
        busbars, (values,) = network.given.busbars, plan.values.grids.values()
        point, count = values.point, len(busbars)
        split = np.array([not point.closed[each.coupler] for each in busbars], bool)
        buses, rows = (np.r_[np.ones(len(table) - count, bool), split] for table in (point.vm, point.closed))
        kept = attrs.evolve(
            point,
            vm=point.vm[buses],
            va=point.va[buses],
            extra=0.0,
            closed=point.closed[rows],
            through=np.broadcast_to(point.through, len(rows))[rows],
        )
        splits = {each.station.at: each.moved for each, is_open in zip(busbars, split, strict=True) if is_open}
        kept_values = GridValues(point=kept, flows=values.flows[:, rows], prices=values.prices[:, buses])
        return cls(plan.value, splits, kept_values, plan, {each.station.at: each.moved for each in busbars})

    @property
    def lines(self) -> Array:
        """The status of the network's own branches."""
        closed = self.values.point.closed
        return closed[: len(closed) - len(self.splits)]

    @property
    def key(self) -> tuple:
        return self.lines.tobytes(), *sorted(self.splits.items())

    def point_on(self, network: Network) -> Point:
        """On a network with other couplers, of which those of its own splits are open."""
        busbars, point, lines = network.given.busbars, self.values.point, self.lines
        own = {at: len(point.vm) - len(self.splits) + number for number, at in enumerate(self.splits)}
        is_split = np.array([self.splits.get(each.station.at) == each.moved for each in busbars], bool)
        like = [own[each.station.at] if kept else each.station.at for each, kept in zip(busbars, is_split, strict=True)]
        buses = np.r_[np.arange(len(point.vm) - len(self.splits)), np.array(like, int)]
        through = np.r_[np.broadcast_to(point.through, len(point.closed))[: len(lines)], np.zeros(len(busbars))]
        moved = attrs.evolve(point, vm=point.vm[buses], va=point.va[buses], closed=np.r_[lines, ~is_split])
        moved = attrs.evolve(moved, through=through + 0j, extra=0.0)
        surplus = moved.surplus(network)[len(buses) - len(busbars) :]
        return attrs.evolve(moved, through=np.r_[through[: len(lines)], -surplus * ~is_split])


@attrs.frozen(eq=False)
class SplitModels:
    """Makes the problem's spec for any set of couplers."""

    spec: ModelSpec  # on the network as given, with its baseline if it needs one
    stations: Mapping[int, Station]
    tuning: Tuning
    scope: Scope | None = None  # of the grid as given, where a plan must hold limits after outages
    moves_taps: bool = False
    preventive: "SplitModels | None" = None  # the same without remedies, if there are any

    def network(self, splits: Mapping[int, Assignment | None]) -> Network:
        return with_couplers(self.spec.problem.network, [(self.stations[at], moved) for at, moved in splits.items()])

    def on(self, network: Network) -> ModelSpec:
        spec, baseline = self.spec.varied(network=network), self.spec.baseline
        if baseline is None:
            return spec
        points = {name: _unsplit(point, self.spec.problem.network, network) for name, point in baseline.points.items()}
        return attrs.evolve(spec, baseline=attrs.evolve(baseline, points=points))

    def source(self, network: Network) -> Shared:
        return Shared(compile_ac, self.on(network), self.tuning, family="splits")


def _unsplit(point: Point, given: Network, network: Network) -> Point:
    """A point of the network as given, on that with station switches, which form a tree in each station."""
    count, lines, branches = len(given.buses), len(given.branches), network.branches
    parent, through = np.arange(len(network.buses)), np.zeros(len(branches), complex)
    through[:lines] = point.through
    for each in network.given.busbars:
        parent[np.r_[branches.to_bus[each.coupler], branches.from_bus[each.selectors[0]]]] = each.station.at
    extra = np.r_[np.broadcast_to(point.extra, count), np.zeros(len(parent) - count)]
    closed = np.r_[point.closed, network.closed_as_given[lines:]]
    moved = attrs.evolve(point, vm=point.vm[parent], va=point.va[parent], closed=closed, extra=extra, through=through)
    surplus, tail, head = moved.surplus(network), branches.from_bus[lines:], branches.to_bus[lines:]
    carried = np.where(tail < count, -surplus[head], surplus[tail]) * closed[lines:]
    return attrs.evolve(moved, through=np.r_[through[:lines], carried])


# What the workers do


def realised(source: Shared, plan: SplitPlan, clock: Clock) -> VerifiedPlan | None:
    """The plan in a model that has its couplers, checked anew."""
    ac = source.get()
    ac.clock, x = Clock(clock.left), _vector(ac, plan)
    if not ac.switching.allows(x[ac.integers[ac.switching.columns]] > 0.5):
        return None
    return ac.plan_near(x) or ac.plan(ac.solve(x[ac.integers], warm=Result(x)))


def with_remedies(source: Shared, plan: SplitPlan, clock: Clock) -> SplitPlan:
    """A plan that was found without remedies, with the dispatch that they allow. `source` has its couplers."""
    ac = source.get()
    ac.clock = Clock(clock.left)
    found = attrs.evolve(plan.found, progress=AFRESH)
    while found.unfinished and not ac.clock.expired:
        found = ac.resume(found) or attrs.evolve(found, progress=None)
    return SplitPlan.of(found, ac.model.declared.main_grid.posed)


def resolved(source: Shared, plan: SplitPlan, lines: Array, clock: Clock) -> SplitPlan | None:
    """The plan with these lines closed, and with only those of its splits that the model has."""
    ac = source.get()
    ac.clock, network, x = Clock(clock.left), ac.model.declared.main_grid.posed, _vector(ac, plan)
    closed = np.r_[lines, np.zeros(len(network.given.busbars), bool)]
    found = ac.plan(Trials(ac).solve(closed, Result(x)).result) if ac.switching.allows(closed) else None
    return found and SplitPlan.of(found, network)


def proposed(
    shared: Shared, plan: SplitPlan, known: set[Choice], seed: int, noise: float, place: tuple[int, int], clock: Clock
) -> dict[Choice, float]:
    """Further splits for a plan with their estimated savings, from one worker's part of the stations."""
    models, clock = shared.get(), Clock(clock.left)
    network = models.on(models.network(plan.splits)).problem.posed_network()
    values, point = plan.values, plan.values.point
    if point.setting:
        network, values = point.setting.on(network), attrs.evolve(values, point=attrs.evolve(point, setting=None))
    stations = [station for at, station in models.stations.items() if at not in plan.splits][place[0] :: place[1]]
    baseline = models.spec.baseline and next(iter(models.spec.baseline.points.values()))
    scope = models.scope if len(network.branches) <= MOST_BRANCHES else None
    found = proposals(
        SplitRanking(network, values, scope, baseline), stations, known, np.random.default_rng(seed), noise
    )
    timely = (
        each for number, each in itertools.takewhile(lambda pair: pair[0] < 10 or not clock.expired, enumerate(found))
    )
    return dict(itertools.islice(timely, _VALUED // place[1]))


def screened(
    source: Shared, base: SplitPlan, buses: Sequence[int], cutoff: float, turn: Clock, clock: Clock
) -> tuple[dict[int, float] | None, SplitPlan | None]:
    """Add to the plan the split at each of these buses. Returns the costs of those tried, and the best plan.

    A cost is infinite if the split is not allowed, or seems to cost more than `cutoff`. There are none if the
    limits on actions leave no room for a split. After its `turn` it begins no further split.
    """
    ac = source.get()
    ac.clock, network, x = Clock(clock.left), ac.model.declared.main_grid.posed, _vector(ac, base)
    closed = x[ac.integers[ac.switching.columns]] > 0.5
    couplers = {each.station.at: each.coupler for each in network.given.busbars}
    topologies = {at: ac.switching.flipped(closed, [ac.switching.group[couplers[at]]]) for at in buses}
    costs = {at: np.inf for at in buses if not ac.switching.allows(topologies[at])}
    if len(costs) == len(buses):
        return costs if any(_has_room(ac, topologies[at]) for at in buses) else None, None
    intact, best = _without_outages(ac), None
    warm = intact.solve(x[ac.integers], warm=Result(x))
    for at in [at for at in buses if at not in costs and warm.x is not None]:
        result = Trials(intact).screen(topologies[at], warm).result  # so far a jump misleads a cutoff
        to_beat = best.value if best else cutoff
        if result.value < to_beat and intact is not ac:
            result = Trials(ac).screen(topologies[at], result, to_beat).result
        if ac.clock.expired:
            break
        is_final = result.x is not None and (intact is ac or result.value < to_beat)
        costs[at] = result.value if is_final else np.inf
        if costs[at] < to_beat:
            best = ac.plan(result) or best
        if turn.expired:
            break
    return costs, SplitPlan.of(best, network) if best else None


def screened_in_turn(
    source: Shared, base: SplitPlan, buses: Sequence[int], cutoff: float, turn: Clock, clock: Clock
) -> tuple[dict[int, float] | None, SplitPlan | None]:
    """For a further batch, which is left out once the turn is over."""
    return ({}, None) if turn.expired else screened(source, base, buses, cutoff, turn, clock)


def _vector(ac: ACModel, plan: SplitPlan) -> Array:
    grid, switching = ac.model.declared.main_grid, ac.switching
    assert switching is not None
    point = plan.point_on(grid.posed)
    x = ac.vector(Guess(plan.whole.variables, {grid.name: point}))
    x[ac.integers] = x[ac.integers].round().clip(*switching.integer_bounds(point.closed, point.closed))
    return x


def _has_room(ac: ACModel, closed: Array) -> bool:
    """Whether the problem's own rules allow the topology. The ranking has seen to two branches a busbar."""
    switching = ac.switching
    assert switching is not None
    x = switching.integer_bounds(closed, closed)[0]
    return bool(switching.others.any() and (x[switching.columns] == closed).all()) or bool(
        (switching.rules.excess(x) <= 0).all()
    )


def _without_outages(ac: ACModel) -> ACModel:
    """The same compiled model. Its solves are far quicker, and none is dearer."""
    if type(ac) is ACModel:
        return ac
    intact = ACModel.__new__(ACModel)
    vars(intact).update(vars(ac))
    return intact
