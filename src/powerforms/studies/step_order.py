"""The order of a plan's actions that keeps the grid supplied, and has the least worst loading on the way."""

from collections.abc import Callable, Iterator, Mapping, Sequence

import attrs
import numpy as np

from powerforms.errors import InputError
from powerforms.limits.posed import PosedLimit
from powerforms.network.actions import Action, Close, ShuntStep, Split
from powerforms.network.given import Id
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.rules import ROUNDING, EmergencyLimits, Response
from powerforms.powerflow.switching import Stage, source_buses, supplied
from powerforms.runtime.clock import Clock

FEW = 6  # actions, of which every order is considered
_EFFORT = 4000  # with more: buses times the actions that are tried for each step

Strain = tuple[float, float]  # the worst loading, and then the furthest that a voltage lies outside its limits
Redispatch = Callable[[Stage, Sequence[Action]], tuple[Stage, float]]


@attrs.frozen(eq=False)
class Step:
    number: int  # of the action
    stage: Stage  # without a power flow, it keeps the voltages from before
    strain: Strain = (np.inf, np.inf)
    loading_percent: float = np.nan
    loading_branch: Id | None = None
    vm_min_pu: float = np.nan
    vm_max_pu: float = np.nan
    angle_degree: float = np.nan
    breaks_limits: bool = True
    objective: float = np.nan
    excesses: Mapping[str, float] = attrs.Factory(dict)  # of the plan's own limits that it passes, in their units


@attrs.define(eq=False)
class Ordering:
    """A depth-first search over the sets of actions taken, which takes the gentlest step first.

    With few actions it goes on until no other order can be better. With many, its first order stands.
    """

    actions: Sequence[Action]
    response: Response
    short_term: float  # times the emergency ratings
    redispatch: Redispatch
    clock: Clock
    plans_loading: float = 0.0  # a step that stays below it counts as gentle
    limits: Sequence[PosedLimit] = ()  # the plan's own, which are checked and do not change the order
    is_least: bool = attrs.field(default=True, init=False)
    _best: tuple[Strain, list[Step]] | None = attrs.field(default=None, init=False)
    _reached: dict[frozenset[int], list[Strain]] = attrs.field(factory=dict, init=False)
    _redispatched: dict[frozenset[int], tuple[Stage, float]] = attrs.field(factory=dict, init=False)
    _last_seen: dict[int, Strain] = attrs.field(factory=dict, init=False)

    def steps(self, start: Stage) -> list[Step]:
        if len(self.actions) <= FEW:
            self._search(start, [], (0.0, 0.0))
            return self._best[1] if self._best else self._refuse()
        self.is_least, path, stage, worst = False, list[Step](), start, (0.0, 0.0)
        while len(path) < len(self.actions):
            step = (self._next_steps(stage, path, worst) or self._refuse())[0]
            # The time for redispatch is spread over the steps.
            is_due = self.clock.elapsed <= self.clock.limit * (len(path) + 1) / len(self.actions)
            stage, objective = self._after([*path, step]) if is_due else (step.stage, np.nan)
            path.append(attrs.evolve(step, objective=objective))
            worst = _worse(worst, step.strain)
        return path

    def _search(self, stage: Stage, path: list[Step], worst: Strain) -> None:
        if len(path) == len(self.actions):
            self._best = worst, path
            return
        for step in self._next_steps(stage, path, worst):
            strain, done = _worse(worst, step.strain), frozenset(each.number for each in (*path, step))
            earlier = self._reached.setdefault(done, [])
            if (self._best and strain >= self._best[0]) or any(_worse(old, strain) == strain for old in earlier):
                continue
            if self._best and self.clock.expired:
                self.is_least = False
                return
            earlier.append(strain)
            after, objective = self._after([*path, step])
            self._search(after, [*path, attrs.evolve(step, objective=objective)], strain)

    def _after(self, path: list[Step]) -> tuple[Stage, float]:
        done = frozenset(step.number for step in path)
        if done not in self._redispatched:
            self._redispatched[done] = self.redispatch(path[-1].stage, [self.actions[number] for number in done])
        stage, objective = self._redispatched[done]
        return path[-1].stage if np.isnan(objective) else stage, objective

    def _next_steps(self, stage: Stage, path: list[Step], worst: Strain) -> list[Step]:
        """Of steps that are alike, one that closes comes last, so that a loop is opened again at once."""
        width = 2 if self.clock.expired else _EFFORT // len(stage.network.buses)
        steps = [step for _, step in zip(range(max(width, FEW)), self._tried(stage, path), strict=False)]
        self._last_seen |= {step.number: step.strain for step in steps}
        floor = _worse(worst, (self.plans_loading, 0.0))
        return sorted(
            steps,
            key=lambda step: (_worse(floor, step.strain), isinstance(self.actions[step.number], Close), step.strain),
        )

    def _tried(self, stage: Stage, path: list[Step]) -> Iterator[Step]:
        """The steps that cut nothing off. Those that were gentle when they were last tried come first."""
        network, closed, sources = stage.network, stage.operation.closed, source_buses(stage.network)
        left = set(range(len(self.actions))) - {step.number for step in path}
        shunts = {str(each.id) for at in left if isinstance(each := self.actions[at], ShuntStep)}
        dead = (~supplied(network, closed, sources)).sum()
        for number in sorted(
            left, key=lambda at: (self._last_seen.get(at, (0.0, 0.0)), self.actions[at].kind != "open", at)
        ):
            action = self.actions[number]
            if isinstance(action, Split) and shunts & set(map(str, action.shunts)):  # it is known by its old bus
                continue
            try:
                after = stage.with_action(action)
            except InputError:  # a busbar that needs a closing first
                continue
            if (~supplied(after.network, after.operation.closed, sources)).sum() <= dead:
                yield self._step(number, stage, after)

    def _step(self, number: int, before: Stage, unsolved: Stage) -> Step:
        action, stage = self.actions[number], unsolved.balanced(self.response)
        angle = before.angle_across(action) if isinstance(action, Close) else np.nan
        if stage is None:
            return Step(number, unsolved, angle_degree=angle)
        network, buses, branches = stage.network, stage.network.buses, stage.network.branches
        emergency = EmergencyLimits.of(network, self.short_term)
        ratings = np.where(branches.ideal, np.inf, [branches.rating_from, branches.rating_to])
        (vm, loading), (_, short_term) = (
            OutageFlows(network, stage.operation, self.response, limits).before()
            for limits in (attrs.evolve(emergency, ratings=ratings), emergency)
        )
        listed = np.isin(np.arange(len(buses)), network.listing.position)
        live = supplied(network, stage.operation.closed, source_buses(network)) & listed
        worst, outside = loading.max(initial=0), np.maximum(buses.vm_min - vm, vm - buses.vm_max)[live].max(initial=0)
        return Step(
            number,
            stage,
            strain=(round(worst, 6), round(outside, 6)),
            loading_percent=100 * worst or np.nan,
            loading_branch=branches.id[loading.argmax()] if worst else None,
            vm_min_pu=vm[live].min(),
            vm_max_pu=vm[live].max(),
            angle_degree=angle if isinstance(action, Close) else stage.angle_across(action),
            breaks_limits=bool(short_term.max(initial=0) > 1 + ROUNDING),
            excesses=self._excesses(stage),
        )

    def _excesses(self, stage: Stage) -> dict[str, float]:
        found = {}
        for posed in self.limits:
            excess = posed.excess_at(stage.point, stage.network)
            if excess.max() > ROUNDING:
                found[posed.name] = float((posed.base * excess).max())
        return found

    def _refuse(self) -> list[Step]:
        raise InputError("no order of the plan's actions keeps every bus connected to its source")


def _worse(one: Strain, other: Strain) -> Strain:
    return max(one[0], other[0]), max(one[1], other[1])
