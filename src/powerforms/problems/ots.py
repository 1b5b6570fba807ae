"""Optimal transmission switching."""

from typing import TYPE_CHECKING, Literal

import attrs
import cvxpy as cp

from powerforms import compat
from powerforms.basics import validators
from powerforms.building.authorship import built_in
from powerforms.compat import ADDED, LATER
from powerforms.levers.splitting import leave_splits_to_remedies
from powerforms.model.model import Model
from powerforms.network.choices import Choices, check_radial, taken_in
from powerforms.network.given import Id
from powerforms.network.stations import Stations
from powerforms.problems import options
from powerforms.problems.heuristics import keep_spanning_tree, switch_parallel_together
from powerforms.problems.opf import OPF
from powerforms.problems.own_options import SubclassMarker


@attrs.frozen(slots=False, eq=False, kw_only=True, field_transformer=compat.give_way)
class OTS(OPF):
    """Optimal transmission switching: the cheapest dispatch and topology, without islanding any bus.

    Parameters
    ----------
    network, formulation, bounds
        As in `Problem`.
    objective, costs, taps, shunts, tap_cost, levers, limits
        As in `OPF`.
    security, outages, emergency_factor, enforce_q_limits, slack, violation_cost
        The security level and its rules, as in `OPF`.
    corrective_actions, corrective_ramp, short_term_factor
        The corrective actions after a contingency, as in `OPF`.
    periods, hours, ramp, commitment, final_soc
        The time horizon, as in `OPF`.
    max_open : int, optional
        The most branches that a plan opens. By default there is no limit.
    switchable : "switches" or list of ids, optional
        The branches that may open. "switches" means those that have a switch. By default all may.
    open_cost : float, default 0
        The cost of each opening.
    parallel_together : bool, default False
        Whether parallel circuits switch as one. This heuristic restricts the model, so `solve` reports its bound as
        `restricted_bound`.
    spanning_tree : bool, default False
        Whether the most loaded spanning tree stays closed. This heuristic restricts the model in the same way.
    closable : "all" or list of ids, optional
        The branches out of service that may close. By default none may, except in a radial grid, where all may.
    max_actions : int, optional
        The most openings, closings and busbar splits together.
    radial : bool, default False
        Whether the network must be radial, so that each bus is fed from one source along one path.
    splittable : "all" or list of ids, optional
        The buses that may be split into two busbars.
    max_splits : int, optional
        The most buses that a plan splits.
    max_changes : int, optional
        The most switching actions between the periods, in total. By default all periods share one topology.

    Examples
    --------
    >>> import powerforms as pf
    >>> solution = pf.OTS("pglib_opf_case5_pjm", pf.DC(), max_open=1).solve()
    >>> len(solution.open_branches)
    1
    """

    max_open: int | None = attrs.field(default=None, converter=options.as_count, validator=validators.count)
    switchable: tuple[Id, ...] | Literal["switches"] | None = attrs.field(default=None, converter=options.as_switchable)
    open_cost: float = attrs.field(default=0.0, converter=options.as_number, validator=validators.not_negative)
    parallel_together: bool = attrs.field(default=False, validator=validators.flag)
    spanning_tree: bool = attrs.field(default=False, validator=validators.flag)
    closable: options.Selection = attrs.field(default=None, converter=options.as_branches, metadata=ADDED)
    max_actions: int | None = attrs.field(
        default=None, converter=options.as_count, validator=validators.count, metadata=ADDED
    )
    radial: bool = attrs.field(default=False, validator=validators.flag, metadata=ADDED)
    splittable: options.Selection = attrs.field(default=None, converter=options.as_buses, metadata=LATER)
    max_splits: int | None = attrs.field(
        default=None, converter=options.as_count, validator=validators.count, metadata=LATER
    )
    max_changes: int | None = attrs.field(
        default=None, converter=options.as_count, validator=validators.count, metadata=LATER
    )

    if TYPE_CHECKING:
        _subclass_marker = SubclassMarker["OTS"]()  # type: ignore[assignment]

    @built_in("OTS")
    def define(self, model: Model) -> None:
        """Add the branch statuses and a power flow for each period, and minimise the cost. See `Problem.define`."""
        if max_changes := self._option("max_changes"):
            states = self._states_with_a_flow(model)
            statuses, opened = zip(*map(self._status_and_openings, states), strict=True)
            changes = model.count_changes(statuses)
            model.add("max changes", changes <= max_changes)
            closings_less_openings = cp.sum(statuses[-1] - statuses[0]) if statuses[0].size else 0
            openings = opened[0] + (model.declared.branch_changes - closings_less_openings) / 2
        else:
            z, openings = self._status_and_openings(model)
            states = self._states_with_a_flow(model)
            statuses = (z,) * len(states)
        for state, z in zip(states, statuses, strict=True):
            self.formulation.add_power_flow(state, z)
        model.minimize(self._cost_of_all_states(model) + self.open_cost * openings)

    def _status_and_openings(self, model: Model) -> tuple[cp.Variable, cp.Expression]:
        """Add a status variable with all its limits. Return it and the number of branches that it opens."""
        closable = Choices(self.closable, self.switchable, self.radial).closable_in(self.network)
        z = model.branch_status(self.switchable, closable)
        given = 1.0 * model.network.closed_as_given  # only now, as `branch_status` may add branches to the network
        opened = given.sum() - given @ z if z.size else cp.Constant(0.0)
        closed = (1 - given) @ z if z.size else cp.Constant(0.0)
        if self.max_open is not None:
            model.add("max open", opened <= self.max_open)
        splittable, max_splits = self._option("splittable"), self._option("max_splits")
        splits = cp.Constant(0.0)
        if splittable is not None and 0 not in (max_splits, self.max_actions):
            splits = model.bus_splits(z, splittable)
            if max_splits is not None:
                model.add("max splits", splits <= max_splits)
        else:
            leave_splits_to_remedies(model, splittable)
        if self.max_actions is not None:
            model.add("max actions", opened + closed + splits <= self.max_actions)
        if self.radial:
            model.keep_radial(z)
        if self.spanning_tree:
            keep_spanning_tree(model, z)
        if self.parallel_together:
            switch_parallel_together(model, z)
        return z, opened

    def __attrs_post_init__(self) -> None:
        """Add the closable branches to the network now, so that a wrong id is refused at construction."""
        network = taken_in(self.network, [Choices(self.closable, self.switchable, self.radial)])
        object.__setattr__(self, "network", network)
        kept = network.closed_as_given & ~network.switchable_mask(self.switchable)
        if self.radial:
            check_radial(network, kept)
        super().__attrs_post_init__()
        splittable = self._option("splittable")
        if isinstance(splittable, tuple) and network.given.busbars is None:
            Stations(network).named(splittable)
