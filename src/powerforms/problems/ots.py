"""Optimal transmission switching."""

import functools
from collections.abc import Iterable
from typing import Any

import attrs
import cvxpy as cp
import numpy as np

from powerforms import settings
from powerforms.arrays import Array
from powerforms.bounds.cutting import Relaxed
from powerforms.clock import Clock
from powerforms.errors import InputError
from powerforms.formulations.ac_polar import ACPolar
from powerforms.formulations.model import Model
from powerforms.modelling.values import Snapshot
from powerforms.network import graph
from powerforms.network.data import Id
from powerforms.problems.opf import OPF
from powerforms.search.ac_model import Bench
from powerforms.search.descent import WORTHWHILE
from powerforms.search.switch_walk import SwitchWalk
from powerforms.search.switching import Switching
from powerforms.search.walk import Walk
from powerforms.solvers.program import Result


def _ids(value: Iterable[Id] | None) -> tuple[Id, ...] | None:
    if isinstance(value, str | int):
        raise InputError(f"switchable is a list of branch ids, not {value!r}")
    return None if value is None else tuple(sorted(value, key=str))


@attrs.frozen(slots=False, eq=False, kw_only=True)
class OTS(OPF):
    """The cheapest dispatch when branches may be opened, as long as no island splits.

    At most `max_open` branches open, only those in `switchable`, and each costs `open_cost`.

    Two heuristics restrict the model, so that its bound is reported as `restricted_bound`: `parallel_together`
    switches parallel circuits as one, and `spanning_tree` keeps closed the most heavily loaded spanning tree of
    the AC-OPF solution (Guo et al.).
    """

    max_open: int | None = attrs.field(default=None, validator=settings.count)
    switchable: tuple[Id, ...] | None = attrs.field(default=None, converter=_ids)
    open_cost: float = attrs.field(default=0.0, validator=settings.not_negative)
    parallel_together: bool = attrs.field(default=False, validator=settings.flag)
    spanning_tree: bool = attrs.field(default=False, validator=settings.flag)

    def define(self, model: Model) -> None:
        switching = self._switching
        z = model.variable("z", len(switching.unit), switching.closed, ~switching.opened, integer=True, start=1)
        self.formulation.add_power_flow(model, z)
        opened = z.size - cp.sum(z) if z.size else cp.Constant(0.0)
        if self.max_open is not None:
            model.add("max open", opened <= self.max_open)
        followers = np.flatnonzero(switching.unit != np.arange(z.size))
        model.add("parallel together", z[followers] == z[switching.unit[followers]])
        for cycle in self.bounds.broken_cycles if self.bounds else ():
            model.add("broken cycles", cp.sum(z[list(cycle)]) <= len(cycle) - 1)
        model.minimize(self.formulation.cost(model) + self.open_cost * opened)

    def __attrs_post_init__(self) -> None:
        branches = self.network.branches
        for label in branches.id[self.network.branch_mask(self.switchable or ()) & ~branches.switchable]:
            raise InputError(f"branch {label} is no line, two-winding transformer or impedance, and cannot be switched")

    @functools.cached_property
    def _switching(self) -> Switching:
        buses, branches = len(self.network.buses), self.network.branches
        tail, head = branches.from_bus, branches.to_bus
        closed = ~(branches.switchable if self.switchable is None else self.network.branch_mask(self.switchable))
        closed |= graph.bridges(buses, tail, head) | (self.max_open == 0)
        if self.spanning_tree:
            closed |= graph.spanning_forest(buses, tail, head, self._loading())
        opened, unit = np.zeros(len(tail), bool), np.arange(len(tail))
        if self.bounds is not None:
            closed, opened = closed | self.bounds.closed, self.bounds.opened
        if self.parallel_together:
            unit = graph.first_parallel(buses, tail, head)
            closed, opened = np.isin(unit, unit[closed]), np.isin(unit, unit[opened])
        limit = len(tail) if self.max_open is None else self.max_open
        return Switching(network=self.network, closed=closed, opened=opened, unit=unit, max_open=limit)

    def _loading(self) -> Array:
        """In the AC-OPF solution. Branches without a rating come after the others, in the order of their flows."""
        solution = OPF(self.network, objective=self.objective).solve()
        if not solution.ac_feasible:
            raise InputError("the spanning tree heuristic needs an AC-OPF solution, and none was found")
        return solution.branch.loading_percent.fillna(-1 / (1 + solution.branch.p_from_mw.abs())).to_numpy()

    def _build_reduced(self) -> Model:
        """Of identical parallel circuits, the later one opens first."""
        model, branches = self.build(), self.network.branches
        if type(self).define is OTS.define and not self.spanning_tree:  # a subclass may tell the circuits apart
            columns = attrs.asdict(branches, filter=lambda field, _: field.name != "id").values()
            allowed = self.network.branch_mask(branches.id if self.switchable is None else self.switchable)
            kind = np.unique(np.array([*columns, allowed]).T.copy().view(float), axis=0, return_inverse=True)[1]
            order = np.argsort(kind, kind="stable")
            twins = np.flatnonzero(np.diff(kind[order]) == 0)
            model.add("symmetry", model.z[order[twins]] >= model.z[order[twins + 1]])
        return model

    def _bench(self, model: Model | None = None) -> Bench:
        bench = super()._bench(model)
        if len(bench.integers) != len(self.network.branches):
            raise InputError("the AC search of OTS takes no integer variables besides z: subclass Problem instead")
        return bench

    def _walk(self, seed: int, start: Result) -> Walk:
        return SwitchWalk(seed, self._switching, start)

    def _restriction(self) -> str:
        used = {
            "a spanning tree kept closed": self.spanning_tree,
            "parallel circuits switched together": self.parallel_together,
        }
        return " and ".join(name for name, applies in used.items() if applies)

    def _unrestricted(self) -> "OTS":
        return (
            attrs.evolve(self, spanning_tree=False, parallel_together=False, bounds=None)
            if self._restriction()
            else self
        )

    def _tidy(self, relaxed: Relaxed, result: Result) -> Result:
        """Close the branches whose opening saves nothing in this model."""
        if result.x is None:
            return result
        switching, best = self._switching, result
        columns = relaxed.conic.columns[relaxed.model.z.id] if relaxed.model.z.size else slice(0)
        own = np.isin(relaxed.conic.integers, np.arange(len(result.x))[columns])
        integers, ceiling = result.x[relaxed.conic.integers].round(), result.value + WORTHWHILE * abs(result.value)
        before = None
        while before is not best:
            before = best
            for unit in switching.free_units[integers[own][switching.free_units] < 0.5]:
                trial = np.full(len(integers), np.nan)  # the status of pairs follows
                trial[own] = switching.flipped(integers[own] > 0.5, [unit])
                if not relaxed.clock.expired and (other := relaxed.at(trial)).value <= ceiling:
                    best, integers = other, trial
        return attrs.evolve(best, bound=min(result.bound, best.value))

    def _extra_fields(self, snapshot: Snapshot | None, at_start: float | None) -> dict[str, Any]:
        return {} if self._switching.opened.any() else {"all_closed": at_start}

    def _in_ac(self, snapshot: Snapshot, clock: Clock, notes: list[str]) -> dict[str, Any]:
        bench = Bench(attrs.evolve(self._unrestricted(), formulation=ACPolar(), bounds=None).build())
        if len(bench.integers) != len(snapshot.point.closed):
            return {}
        bench.clock = Clock(clock.left + min(1.0, 0.05 * clock.limit))
        if plan := bench.plan(bench.solve(1.0 * snapshot.point.closed)):
            return {"ac_objective": plan.value}
        notes.append("No AC-feasible dispatch was found for this topology.")
        return {}
