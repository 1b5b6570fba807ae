"""The plans and the models of the search for splits. Each model holds the couplers of a few splits only."""

from collections.abc import Mapping

import attrs
import numpy as np

from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.verify import VerifiedPlan
from powerforms.model.plan import Plan, Splits, rows_kept
from powerforms.model.values import GridValues
from powerforms.network.adjustable import Adjustable
from powerforms.network.busbars import with_couplers
from powerforms.network.data import Network
from powerforms.network.stations import Station
from powerforms.reductions.couplers import Couplers
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.shipping import Shared
from powerforms.security.scope import Scope
from powerforms.solvers.program import Tuning


@attrs.frozen(eq=False, kw_only=True)
class SplitPlan(Plan):
    """A plan together with its verification, in the model that has these `couplers`."""

    found: VerifiedPlan
    couplers: Splits

    @classmethod
    def verified(cls, found: VerifiedPlan, network: Network) -> "SplitPlan":
        """Make a plan from one that was verified on a network with couplers."""
        points = found.values.as_guess().points
        couplers = {each.station.at: each.moved for each in network.given.busbars}
        return cls.of(points, dict.fromkeys(points, network), found.values.variables, found=found, couplers=couplers)

    @property
    def value(self) -> float:
        """The cost of the plan."""
        return self.found.value

    @property
    def binding(self) -> tuple[int, ...]:
        """The contingencies that its cost depends on."""
        return self.found.binding

    def values_in(self, state: str) -> GridValues:
        """Return a state's point, flows and prices on the network that has only the plan's own couplers."""
        values, is_used = self.found.values.grids[state], np.array([at in self.splits for at in self.couplers], bool)
        return GridValues(
            point=self.points[state],
            flows=values.flows[:, rows_kept(values.flows.shape[1], is_used)],
            prices=values.prices[:, rows_kept(values.prices.shape[1], is_used)],
        )


@attrs.frozen(eq=False)
class UnsplitState:
    """One state of the problem, such as a period, with no bus split."""

    network: Network
    adjustable: Adjustable | None  # the taps and shunts that may move
    scope: Scope | None  # the contingencies that the ranking of splits is to respect


@attrs.frozen(eq=False)
class SplitModels:
    """Specifies the problem's model for any set of couplers."""

    spec: ModelSpec  # on the network as given, with its baseline if it needs one
    stations: Mapping[int, Station]  # by the position of the bus
    states: Mapping[str, UnsplitState]  # by name
    tuning: Tuning
    notes: tuple[str, ...] = ()  # on the buses that cannot be split
    preventive: "SplitModels | None" = None  # the same without corrective actions, if the problem has any

    def couplers(self, splits: Splits) -> Couplers:
        """Return the reduction that offers these splits."""
        return Couplers(tuple((self.stations[at], moved) for at, moved in splits.items()), self.notes)

    def spec_with(self, splits: Splits) -> ModelSpec:
        """Return the specification of the model that has a coupler for each of these splits."""
        return self.reduced_by(self.couplers(splits))

    def reduced_by(self, reduction: Couplers) -> ModelSpec:
        """Return the specification after a reduction, with the baseline carried over to its network."""
        spec, baseline = self.spec.reduced_by(reduction), self.spec.baseline
        if baseline is None:
            return spec
        unsplit = Plan(actions={}, splits={}, points=baseline.points, variables={})
        points = {
            name: unsplit.point_on(name, with_couplers(self.states[name].network, reduction.splits))
            for name in baseline.points
        }
        return spec.varied(baseline=attrs.evolve(baseline, points=points))

    def source(self, spec: ModelSpec) -> Shared:
        """Return the call by which a worker compiles one of these models."""
        return Shared(compile_ac, spec, self.tuning, family="splits")
