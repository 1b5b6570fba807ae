"""The reductions that turn busbar splits into switching.

`Couplers` offers a few chosen splits, each as one coupler that may open. `Selectors` offers all of them, with a pair of
selector switches for each feeder.
"""

from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from powerforms.errors import some
from powerforms.model.model import Model
from powerforms.network.busbars import Assignment, with_couplers
from powerforms.network.data import Network
from powerforms.network.periods import drawn_by
from powerforms.network.stations import Station, Stations
from powerforms.powerflow.selection import select
from powerforms.reductions.base import Kind, Reduction
from powerforms.reductions.own_terms import term_that_differs
from powerforms.reductions.spec import ModelSpec
from powerforms.reductions.standard import AnyCost
from powerforms.results.solution import Solution
from powerforms.results.splits import with_splits_for_couplers


@attrs.frozen(eq=False)
class Couplers(Reduction):
    """Allow only these splits. Each station gets a second busbar with the assigned feeders, behind a closed coupler."""

    kind = Kind.RESTRICTION
    splits: tuple[tuple[Station, Assignment | None], ...] = ()
    notes: tuple[str, ...] = ()  # of the problem as it was posed, on the buses that cannot be split

    def refusal(self, model: Model) -> str | None:
        """Refuse what cannot be combined with splits. `model` is declared on the network as given."""
        declared = model.declared
        grids, periods = declared.posed_grids, declared.schedule.states if declared.schedule else [model]
        if declared.is_radial:
            return "a radial grid has no bus to split: leave out radial or splittable"
        if any(grid.model not in periods for grid in grids):
            return "splittable works with periods, but not with states from model.state, whose loads it cannot follow"
        if any(grid.model.z.id not in declared.is_split for grid in grids):
            return "where buses may be split, each power flow needs a status that was passed to bus_splits"
        if not np.array_equal(grids[0].posed.branches.id, declared.problem.network.branches.id):
            return "splittable needs a posed_network that has the branches of the problem's own network"
        if declared.security.level != "none" and isinstance(declared.security.outages, tuple):
            stations = {station.at for station in declared.splittable.stations}
            outages = select(grids[0].posed, declared.security.outages).outages
            if faults := [outage.id for outage in outages if stations.intersection(outage.buses)]:
                return f"the outages {some(faults)} take out a bus that may be split: leave it out of splittable"
        return None

    def apply(self, spec: ModelSpec) -> ModelSpec:
        """Pose the problem on the network with the second busbars. Tightened bounds do not fit that."""
        return spec.varied(network=with_couplers(spec.problem.network, self.splits), bounds=None)

    def modify(self, model: Model) -> None:
        """Pass on the notes, which only the network as given can yield."""
        model.declared.notes += self.notes

    def invert(self, plan: tuple[Solution, Network]) -> Solution:
        """Return a result with splits in place of open couplers, given the result and its network."""
        return with_splits_for_couplers(*plan)

    def term_that_differs(self, model: Model, may_add_rows: bool = False) -> str | None:
        """Return the name of a term of the problem that depends on the added buses and switches, if it has one."""
        declared = model.declared
        spec = ModelSpec(declared.problem, declared.restricted).varied(bounds=None)
        spec = spec.reduced_by(AnyCost(), self) if declared.any_cost else spec.reduced_by(self)
        return term_that_differs(model, spec.declare(), may_add_rows)


@attrs.frozen(eq=False)
class RelaxedSelectors(Couplers):
    """Allow every assignment of the feeders, even one that the switches of a large node-breaker station cannot make."""

    kind = Kind.RELAXATION

    @classmethod
    def of(cls, stations: Iterable[Station], notes: Iterable[str] = ()) -> Any:
        """Return the reduction that gives selectors to these stations."""
        return cls(tuple((station, None) for station in stations), tuple(notes))

    def refusal(self, model: Model) -> str | None:
        """Refuse a problem in which the node of each feeder would count as a bus."""
        if refusal := super().refusal(model):
            return refusal
        security = model.declared.security
        if security.level == "best-effort" or security.corrective_actions:
            return f"with 'best-effort' or remedies by corrective_actions, {_ONLY_BY_SEARCH}"
        if term := self.term_that_differs(model):
            return (
                f"the {term} of {type(model.declared.problem).__name__} would change with the buses and switches "
                f"that a model of all splits adds, so {_ONLY_BY_SEARCH}"
            )
        return None

    def apply(self, spec: ModelSpec) -> ModelSpec:
        """Pose the problem on the network with selectors, which is the one that `tighten` finds bounds for."""
        return spec.varied(network=with_couplers(spec.problem.network, self.splits))


@attrs.frozen(eq=False)
class Selectors(RelaxedSelectors):
    """Allow exactly the splits that the problem allows."""

    kind = Kind.EQUIVALENT

    def refusal(self, model: Model) -> str | None:
        """Also refuse a node-breaker station with too many feeders to list what its switches can do."""
        ids = model.declared.problem.network.buses.id
        if large := [ids[station.at] for station, _ in self.splits if station.forbidden_assignments() is None]:
            return f"the node-breaker stations {some(large)} have too many feeders for one model, so {_ONLY_BY_SEARCH}"
        return super().refusal(model)


_ONLY_BY_SEARCH = "buses can be split in an AC solve or in certify, but not by a convex solve, build or tighten"


def stations_of(model: Model) -> list[Station]:
    """Return the stations that a model on the network as given may split, as they are in the problem's own network.

    A load that draws power in any period is a feeder, and so is a shunt that may be switched.
    """
    declared, network = model.declared, model.declared.problem.network
    grids, stations = declared.posed_grids, declared.splittable.stations
    shunts = grids[0].adjustable.shunt_ids if grids[0].adjustable else []
    if not shunts and all(grid.posed.buses is network.buses for grid in grids):
        return stations
    loads = {label for grid in grids for label, (_, power) in drawn_by(grid.posed).items() if power}
    known = Stations(network, [*loads, *shunts])
    if declared.splittable.named != "all":
        return known.named(declared.splittable.named)
    return [found for found in (known.at(station.at) for station in stations) if isinstance(found, Station)]


def exact_statement(spec: ModelSpec, model: Model) -> ModelSpec:
    """Return the specification of one model that holds all the problem's plans, given what `spec.declare` returns."""
    if not model.declared.splittable:
        return spec
    selectors = Selectors.of(stations_of(model), model.declared.splittable.notes)
    selectors.require(model)
    return spec.reduced_by(selectors)
