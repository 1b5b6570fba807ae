"""Optimal transmission switching."""

import attrs
import cvxpy as cp

from powerforms import settings
from powerforms.formulations.model import Model
from powerforms.network.given import Id
from powerforms.problems.heuristics import keep_spanning_tree, switch_parallel_together
from powerforms.problems.opf import OPF


@attrs.frozen(slots=False, eq=False, kw_only=True)
class OTS(OPF):
    """The cheapest dispatch when branches may be opened, as long as no island splits.

    At most `max_open` branches open, only those in `switchable`, and each costs `open_cost`.

    Two heuristics restrict the model, so that its bound is reported as `restricted_bound`: `parallel_together`
    switches parallel circuits as one, and `spanning_tree` keeps the most loaded spanning tree closed.
    """

    max_open: int | None = attrs.field(default=None, validator=settings.count)
    switchable: tuple[Id, ...] | None = attrs.field(default=None, converter=settings.ids)
    open_cost: float = attrs.field(default=0.0, validator=settings.not_negative)
    parallel_together: bool = attrs.field(default=False, validator=settings.flag)
    spanning_tree: bool = attrs.field(default=False, validator=settings.flag)

    def define(self, model: Model) -> None:
        z = model.branch_status(self.switchable)
        opened = z.size - cp.sum(z) if z.size else cp.Constant(0.0)
        if self.max_open is not None:
            model.add("max open", opened <= self.max_open)
        if self.spanning_tree:
            keep_spanning_tree(model, z)
        if self.parallel_together:
            switch_parallel_together(model, z)
        self.formulation.add_power_flow(model, z)
        model.minimize(self.formulation.cost(model) + self.open_cost * opened)

    def __attrs_post_init__(self) -> None:
        self.network.switchable_mask(self.switchable)
