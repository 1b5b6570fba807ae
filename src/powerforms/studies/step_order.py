"""Order a plan's actions so that every bus stays supplied and the highest loading on the way is least."""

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

FEW = 6  # with up to this many actions, every order is considered
_EFFORT = 4000  # with more actions, this bounds the number of buses times the candidates tried for each step

Stress = tuple[float, float]  # the highest loading, and then the largest violation of a voltage limit
Redispatch = Callable[[Stage, Sequence[Action]], tuple[Stage, float]]


@attrs.frozen(eq=False)
class Step:
    """One action of a switching sequence, and the power flow just after it."""

    number: int  # the action's position in the list of actions
    stage: Stage  # if there is no power flow, this keeps the voltages from before the action
    stress: Stress = (np.inf, np.inf)
    loading_percent: float = np.nan
    loading_branch: Id | None = None
    vm_min_pu: float = np.nan
    vm_max_pu: float = np.nan
    angle_degree: float = np.nan
    breaks_limits: bool = True
    objective: float = np.nan
    excesses: Mapping[str, float] = attrs.Factory(dict)  # the violations of user-defined limits, in their own units


@attrs.define(eq=False)
class Ordering:
    """A depth-first search over the sets of actions taken, which tries the step with the least stress first.

    With few actions, it continues until no other order can be better. With many, it keeps the first, greedy order.
    """

    actions: Sequence[Action]
    response: Response
    short_term: float  # the factor on the emergency ratings that gives the short-term ratings
    redispatch: Redispatch
    clock: Clock
    plans_loading: float = 0.0  # steps that stay below the plan's own highest loading count as equally good
    limits: Sequence[PosedLimit] = ()  # the user-defined limits, which are checked but do not affect the order
    is_optimal: bool = attrs.field(default=True, init=False)
    _best: tuple[Stress, list[Step]] | None = attrs.field(default=None, init=False)
    _reached: dict[frozenset[int], list[Stress]] = attrs.field(factory=dict, init=False)
    _redispatched: dict[frozenset[int], tuple[Stage, float]] = attrs.field(factory=dict, init=False)
    _last_seen: dict[int, Stress] = attrs.field(factory=dict, init=False)

    def steps(self, start: Stage) -> list[Step]:
        """Return the steps in the best order found. Raise an `InputError` if every order disconnects a bus."""
        if len(self.actions) <= FEW:
            self._search(start, [], (0.0, 0.0))
            return self._best[1] if self._best else self._refuse()
        self.is_optimal = False
        path: list[Step] = []
        stage = start
        worst = (0.0, 0.0)
        while len(path) < len(self.actions):
            step = (self._next_steps(stage, path, worst) or self._refuse())[0]
            # The time for redispatch is spread over the steps.
            is_due = self.clock.elapsed <= self.clock.limit * (len(path) + 1) / len(self.actions)
            stage, objective = self._after([*path, step]) if is_due else (step.stage, np.nan)
            path.append(attrs.evolve(step, objective=objective))
            worst = _worse(worst, step.stress)
        return path

    def _search(self, stage: Stage, path: list[Step], worst: Stress) -> None:
        """Extend `path` by branch and bound, and keep the best complete order. `worst` is the path's highest stress.

        A path is pruned if it is no better than the best order, or than an earlier path that took the same actions.
        """
        if len(path) == len(self.actions):
            self._best = worst, path
            return
        for step in self._next_steps(stage, path, worst):
            stress = _worse(worst, step.stress)
            done = frozenset(each.number for each in (*path, step))
            earlier = self._reached.setdefault(done, [])
            if (self._best and stress >= self._best[0]) or any(_worse(old, stress) == stress for old in earlier):
                continue
            if self._best and self.clock.expired:
                self.is_optimal = False
                return
            earlier.append(stress)
            after, objective = self._after([*path, step])
            self._search(after, [*path, attrs.evolve(step, objective=objective)], stress)

    def _after(self, path: list[Step]) -> tuple[Stage, float]:
        """Return the grid and its objective after the path's actions and a redispatch, which is cached.

        If no redispatch was found, the grid is that of the last step and the objective is NaN.
        """
        done = frozenset(step.number for step in path)
        if done not in self._redispatched:
            self._redispatched[done] = self.redispatch(path[-1].stage, [self.actions[number] for number in done])
        stage, objective = self._redispatched[done]
        return path[-1].stage if np.isnan(objective) else stage, objective

    def _next_steps(self, stage: Stage, path: list[Step], worst: Stress) -> list[Step]:
        """Return the candidates for the next step, the best first.

        Among equally good steps, one that closes a branch comes last, so that a loop is opened again at once.
        """
        width = 2 if self.clock.expired else _EFFORT // len(stage.network.buses)
        steps = [step for _, step in zip(range(max(width, FEW)), self._candidates(stage, path), strict=False)]
        self._last_seen |= {step.number: step.stress for step in steps}
        floor = _worse(worst, (self.plans_loading, 0.0))
        return sorted(
            steps,
            key=lambda step: (_worse(floor, step.stress), isinstance(self.actions[step.number], Close), step.stress),
        )

    def _candidates(self, stage: Stage, path: list[Step]) -> Iterator[Step]:
        """Yield the next steps that disconnect no bus, starting with those of least stress when last tried."""
        network, closed, sources = stage.network, stage.operation.closed, source_buses(stage.network)
        left = set(range(len(self.actions))) - {step.number for step in path}
        shunts = {str(each.id) for at in left if isinstance(each := self.actions[at], ShuntStep)}
        dead = (~supplied(network, closed, sources)).sum()
        for number in sorted(
            left, key=lambda at: (self._last_seen.get(at, (0.0, 0.0)), self.actions[at].kind != "open", at)
        ):
            action = self.actions[number]
            if isinstance(action, Split) and shunts & set(map(str, action.shunts)):
                continue  # a shunt is identified by its old bus, so it must be switched before the split moves it
            try:
                after = stage.with_action(action)
            except InputError:  # a branch must be closed before this busbar can be split
                continue
            if (~supplied(after.network, after.operation.closed, sources)).sum() <= dead:
                yield self._step(number, stage, after)

    def _step(self, number: int, before: Stage, unsolved: Stage) -> Step:
        """Solve the power flow just after an action, and return the step with its loading, voltages and angle."""
        action = self.actions[number]
        stage = unsolved.balanced(self.response)
        angle = before.angle_across(action) if isinstance(action, Close) else np.nan
        if stage is None:
            return Step(number, unsolved, angle_degree=angle)
        network, buses, branches = stage.network, stage.network.buses, stage.network.branches
        emergency = EmergencyLimits.of(network, self.short_term)
        ratings = np.where(branches.ideal, np.inf, [branches.rating_from, branches.rating_to])
        normal = attrs.evolve(emergency, ratings=ratings)
        vm, loading = OutageFlows(network, stage.operation, self.response, normal).before()
        _, short_term = OutageFlows(network, stage.operation, self.response, emergency).before()
        listed = np.isin(np.arange(len(buses)), network.listing.position)
        live = supplied(network, stage.operation.closed, source_buses(network)) & listed
        worst = loading.max(initial=0)
        outside = np.maximum(buses.vm_min - vm, vm - buses.vm_max)[live].max(initial=0)
        return Step(
            number,
            stage,
            stress=(round(worst, 6), round(outside, 6)),
            loading_percent=100 * worst or np.nan,
            loading_branch=branches.id[loading.argmax()] if worst else None,
            vm_min_pu=vm[live].min(),
            vm_max_pu=vm[live].max(),
            angle_degree=angle if isinstance(action, Close) else stage.angle_across(action),
            breaks_limits=bool(short_term.max(initial=0) > 1 + ROUNDING),
            excesses=self._excesses(stage),
        )

    def _excesses(self, stage: Stage) -> dict[str, float]:
        """Return the largest violation of each user-defined limit that is violated, in the limit's own unit."""
        found = {}
        for posed in self.limits:
            excess = posed.excess_at(stage.point, stage.network)
            if excess.max() > ROUNDING:
                found[posed.name] = float((posed.base * excess).max())
        return found

    def _refuse(self) -> list[Step]:
        raise InputError("no order of the plan's actions keeps every bus connected to its source")


def _worse(one: Stress, other: Stress) -> Stress:
    """Return the componentwise maximum of two stresses."""
    return max(one[0], other[0]), max(one[1], other[1])
