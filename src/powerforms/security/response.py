"""The response of the units to an outage, as convex constraints that every true response obeys.

`powerflow/roles.py` defines the response. A plan can change who has which role, by stopping units or by moving the
borders between islands. The constraints here therefore allow each unit every role that any plan could give it.
"""

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array, selection
from powerforms.model.declarations import Grid
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.contingency import Outage
from powerforms.network.data import Buses
from powerforms.network.given import among
from powerforms.powerflow.roles import Roles
from powerforms.powerflow.units import Units
from powerforms.security.scope import Scope


@attrs.frozen(eq=False)
class Responders:
    """What the units can do after one outage, in any plan."""

    left: Array  # per generator: it is not lost
    keeps_q: Array  # per generator: its reactive power stays as it is
    share: Array  # per generator: its weight in taking up the imbalance while all units run
    may_move: Array  # per generator: it takes up some of the imbalance in some plan
    p_min: Array  # per generator: the active powers at which it stops doing so
    p_max: Array
    q_min: Array  # per bus, of its regulating units together
    q_max: Array
    always_held: Array  # per bus: it keeps its voltage
    held_within_limits: Array  # per bus: it does so until it meets q_min or q_max, and no curve stops it sooner
    keeps_angle: Array  # per bus

    @classmethod
    def of(cls, scope: Scope, outage: Outage) -> "Responders":
        """Start from the roles with all units running, and widen whatever a plan could change."""
        network, units, response = scope.network, scope.units_on_or_off, scope.response
        left = ~np.isin(np.arange(len(units)), outage.generators)
        sure_to_run = left & ~scope.may_be_off
        known_islands = scope.islands_after(outage)
        island = Units.of(network).island if known_islands is None else known_islands
        roles = Roles.of(network, response, left, island)

        def by_bus(values: Array, where: Array) -> Array:
            return np.bincount(units.bus[where], values[where], len(network.buses))

        def any_at_bus(where: Array) -> Array:
            return by_bus(np.ones(len(units)), where) > 0

        def is_in_every_island(candidates: Array) -> bool:
            """Whether each island that has a unit has one of these, whichever islands the plan makes."""
            if known_islands is not None:
                return bool(np.isin(island[units.bus[left]], island[units.bus[candidates]]).all())
            roots = scope.sources | among(network.given.anchors, network.buses.id)  # each island has one of them
            return bool(any_at_bus(candidates)[roots].all())

        can_regulate = Units.of(network).regulating & left
        if response.slack == "single":
            is_sure = sure_to_run[roles.slack].all() and is_in_every_island(roles.slack)
            may_be_unlimited = roles.unlimited if is_sure else left
        else:
            is_sure = sure_to_run[left].all() and known_islands is not None
            has_no_need = is_sure or is_in_every_island(can_regulate & sure_to_run)
            may_be_unlimited = roles.unlimited & is_sure if has_no_need else left
        surely_unlimited = any_at_bus(roles.unlimited & is_sure)
        surely_regulated = any_at_bus(can_regulate & sure_to_run) | surely_unlimited
        unlimited = any_at_bus(may_be_unlimited | (can_regulate & (not response.enforce_q_limits)))
        has_other_limits = any_at_bus(can_regulate & (scope.may_be_off | Units.of(network).curved))
        return cls(
            left=left,
            keeps_q=left & ~can_regulate,
            share=roles.share,
            may_move=roles.share > 0 if is_sure else left,
            p_min=np.minimum(roles.p_min, units.p_min),
            p_max=np.maximum(roles.p_max, units.p_max),
            q_min=np.where(unlimited, -np.inf, by_bus(units.q_min, can_regulate)),
            q_max=np.where(unlimited, np.inf, by_bus(units.q_max, can_regulate)),
            always_held=surely_unlimited | (surely_regulated & (not response.enforce_q_limits)),
            held_within_limits=surely_regulated & ~unlimited & ~has_other_limits,
            keeps_angle=any_at_bus(roles.slack & (is_sure and response.slack == "single")),
        )

    def rows(self, buses: Array) -> "Responders":
        """Return the response with only these buses."""
        names = "q_min", "q_max", "always_held", "held_within_limits", "keeps_angle"
        return attrs.evolve(self, **{name: getattr(self, name)[buses] for name in names})


def constraint_held_voltages(state: Model, w_before: cp.Expression, before: Buses, responders: Responders) -> None:
    """Add w = w_before at each held bus, or with reactive limits the convex hull of the regulator's law.

    That law is that w rises only at q_min, and falls only at q_max. Its hull is w - w_before ≤ M⁺ (q_max - q) / (q_max
    - q_min) and w_before - w ≤ M⁻ (q - q_min) / (q_max - q_min), with M the furthest that w can move. A side without a
    limit is never reached, and w cannot move that way.
    """
    buses, units, moved = state.network.buses, state.network.generators, state.w - w_before
    state.add("held voltages", moved[np.flatnonzero(responders.always_held)] == 0)
    low, high, limited = units.q_min, units.q_max, responders.held_within_limits[units.bus]
    rise, fall = (buses.vm_max**2 - before.vm_min**2).clip(min=0), (before.vm_max**2 - buses.vm_min**2).clip(min=0)
    at = np.flatnonzero(limited & np.isfinite(high - low) & (high > low))
    if len(at):
        bus, used = units.bus[at], cp.multiply(1 / (high - low)[at], state.qg[at] - low[at])
        state.add(
            "held voltages", moved[bus] <= cp.multiply(rise[bus], 1 - used), -moved[bus] <= cp.multiply(fall[bus], used)
        )
    state.add(
        "held voltages", moved[units.bus[limited & np.isinf(low)]] <= 0, moved[units.bus[limited & np.isinf(high)]] >= 0
    )


def imbalance_taken_up(
    state: Model, base: Grid, scope: Scope, responders: Responders, dispatch: cp.Expression, keeps_injections: bool
) -> cp.Expression:
    """Per generator: the change of its active power from the `dispatch`.

    A single slack may change by any amount. Shared, the changes stay within the units' limits, and all have one sign.
    So those that are negative add up to no more than the losses before the outage, plus what the lost elements drew,
    provided that no element makes power and the state `keeps_injections` of the levers. An approximation has the
    changes in proportion to the shares instead.
    """
    network, before = scope.network, base.model
    is_proportional = scope.response.slack == "shared" and base.formulation.kind == "approximation"
    at = np.flatnonzero(responders.share > 0 if is_proportional else responders.may_move)
    units, spread = scope.units_on_or_off, selection(at, len(network.generators)).T
    if not len(at):
        return cp.Constant(np.zeros(len(units)))
    if scope.response.slack == "single":
        return spread @ state.variable("slack power", len(at))
    if is_proportional:
        closed, branches = state.network.closed_as_given, state.network.branches
        part = graph.islands(len(state.network.buses), branches.from_bus[closed], branches.to_bus[closed])[1]
        part = part[np.cumsum(np.isin(network.buses.id, state.network.buses.id))[units.bus[at]] - 1]
        _, island = np.unique(part, return_inverse=True)
        weights = responders.share[at] / np.bincount(island, responders.share[at])[island]
        return spread @ cp.multiply(weights, state.variable("imbalance", island.max() + 1)[island])
    p_min, p_max = responders.p_min[at], responders.p_max[at]
    up, down = (state.variable(f"slack {way}", len(at), 0, p_max - p_min) for way in ("up", "down"))
    below, above = np.isfinite(p_min), np.isfinite(p_max)
    state.add("shared slack", (dispatch[at] + up)[above] <= p_max[above], (dispatch[at] - down)[below] >= p_min[below])
    lost = np.flatnonzero(~responders.left)
    may_part = scope.has_several_sources  # then each part has a sign of its own
    if keeps_injections and not may_part and _only_losses_can_fall(scope, state):
        losses = cp.sum(before.p_from + before.p_to) + network.buses.shunt.real @ before.w
        state.add("shared slack", cp.sum(down) <= losses + (-units.p_min[lost]).clip(0, 1e6).sum())
    return spread @ (up - down)


def _only_losses_can_fall(scope: Scope, state: Model) -> bool:
    """Return whether no branch and no shunt can make active power, and the outage takes no load away."""
    network, branches = scope.network, scope.network.branches
    mutual = abs(branches.y_ft + branches.y_tf.conj()) / 2
    passive = (branches.y_ff.real >= 0) & (branches.y_tt.real >= 0)
    passive &= branches.y_ff.real * branches.y_tt.real >= mutual**2 * (1 - 1e-12)
    after = state.network.buses
    keeps_load = len(after) == len(network.buses) and (after.load.real >= network.buses.load.real).all()
    return bool(passive.all() and (network.buses.shunt.real >= 0).all() and keeps_load)
