"""Optimal transmission switching."""

from typing import Any

import attrs
import cvxpy as cp

from powerforms.basics import validators
from powerforms.building.build import ADDED
from powerforms.model.model import Model
from powerforms.network.choices import Choices, check_radial, taken_in
from powerforms.network.stations import Stations
from powerforms.problems.heuristics import keep_spanning_tree, switch_parallel_together
from powerforms.problems.opf import OPF
from powerforms.problems.options import later_option


@attrs.frozen(slots=False, eq=False, kw_only=True)
class OTS(OPF):
    """The cheapest dispatch when branches may be opened, or closed, as long as no island splits.

    At most `max_open` branches open, only those in `switchable`, and each costs `open_cost`. Those in `closable` may
    close, and `max_actions` counts both. With `radial`, each bus hangs on one source by one path.
    At most `max_splits` of the buses in `splittable` become two busbars each, and those count as actions too.
    All `periods` share one topology, unless `max_changes` allows that many switchings between them.

    Two heuristics restrict the model, so that its bound is reported as `restricted_bound`: `parallel_together`
    switches parallel circuits as one, and `spanning_tree` keeps the most loaded spanning tree closed.
    """

    max_open: int | None = attrs.field(default=None, validator=validators.count)
    switchable: Any = attrs.field(default=None, converter=validators.ids_or_switches)
    open_cost: float = attrs.field(default=0.0, validator=validators.not_negative)
    parallel_together: bool = attrs.field(default=False, validator=validators.flag)
    spanning_tree: bool = attrs.field(default=False, validator=validators.flag)
    closable: Any = attrs.field(default=None, converter=validators.ids_or_all, metadata=ADDED)
    max_actions: int | None = attrs.field(default=None, validator=validators.count, metadata=ADDED)
    radial: bool = attrs.field(default=False, validator=validators.flag, metadata=ADDED)
    splittable: Any = later_option(None, converter=validators.buses_or_all)
    max_splits: int | None = later_option(None, validator=validators.count)
    max_changes: int | None = later_option(None, validator=validators.count)

    def define(self, model: Model) -> None:
        if max_changes := self._option("max_changes"):
            states = self._states_with_a_flow(model)
            statuses, opened = zip(*map(self._status_and_openings, states), strict=True)
            changes = model.count_changes(statuses)
            model.add("max changes", changes <= max_changes)
            closings_less_openings = cp.sum(statuses[-1] - statuses[0]) if statuses[0].size else 0
            openings = opened[0] + (changes - closings_less_openings) / 2
        else:
            z, openings = self._status_and_openings(model)
            states = self._states_with_a_flow(model)
            statuses = (z,) * len(states)
        for state, z in zip(states, statuses, strict=True):
            self.formulation.add_power_flow(state, z)
        model.minimize(self._cost_of_all_states(model) + self.open_cost * openings)

    def _status_and_openings(self, model: Model) -> tuple[cp.Variable, cp.Expression]:
        """The status with all that limits it, and the number of branches that it opens."""
        closable = Choices(self.closable, self.switchable, self.radial).closable_in(self.network)
        z, given = model.branch_status(self.switchable, closable), 1.0 * model.network.closed_as_given
        opened, closed = (given.sum() - given @ z, (1 - given) @ z) if z.size else (cp.Constant(0.0),) * 2
        if self.max_open is not None:
            model.add("max open", opened <= self.max_open)
        splittable, max_splits = self._option("splittable"), self._option("max_splits")
        splits = cp.Constant(0.0)
        if splittable is not None and 0 not in (max_splits, self.max_actions):
            splits = model.bus_splits(z, splittable)
            if max_splits is not None:
                model.add("max splits", splits <= max_splits)
        else:
            model.declared.split_by_remedies = splittable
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
        """What `define` would have done at its first run, so that a wrong id is refused at once."""
        network = taken_in(self.network, [Choices(self.closable, self.switchable, self.radial)])
        object.__setattr__(self, "network", network)
        kept = network.closed_as_given & ~network.switchable_mask(self.switchable)
        if self.radial:
            check_radial(network, kept)
        super().__attrs_post_init__()
        splittable = self._option("splittable")
        if isinstance(splittable, tuple) and network.given.busbars is None:
            Stations(network).named(splittable)
