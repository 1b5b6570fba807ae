"""Which outages the solution of a convex model does not survive."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.limits.flows import flows_of_powers
from powerforms.limits.rows import RATING
from powerforms.network.point import Point
from powerforms.powerflow.connection import sources
from powerforms.powerflow.distribution_factors import LinearFlow, flows_after
from powerforms.powerflow.rules import Response
from powerforms.security.criterion import TOLERANCE, Criterion
from powerforms.security.response import Responders

_BATCH = 256  # outages
_IDEAL = 1e7  # per unit: the susceptance that stands for a closed switch


def violated_in_ac(criterion: Criterion, point: Point) -> Array:
    """Return the outages that break a limit, the worst first. No outage may split the topology.

    The point's setpoints go through the AC power flow. An outage that passes there has a state in every relaxation.
    """
    network, single = criterion.network, Response()
    for va in (point.va, network.buses.va_start):
        operation = criterion.operation(attrs.evolve(point, va=va))
        if not np.isnan(va).any() and (solved := operation.balanced(network, single)) is not None:
            return criterion.violated(solved)
    counted, carried, made = (
        criterion.scope.counted(point.closed),
        abs(np.asarray(point.through).real),
        point.generation.real,
    )
    lost = [carried[list(each.branches)].sum() + made[list(each.generators)].sum() for each in criterion.outages]
    return counted[np.argsort(-np.array(lost)[counted])]


def violated_in_dc(criterion: Criterion, point: Point, susceptance: Array) -> Array:
    """Return the outages that break a limit by the distribution factors, the worst first.

    An outage that the factors cannot describe counts as violated. It then gets a state in the model, which decides.
    """
    network, counted = criterion.network, criterion.scope.counted(point.closed)
    linear = LinearFlow(network, point.closed * np.where(network.branches.ideal, _IDEAL, susceptance))
    worst = np.full(len(criterion.outages), -np.inf)
    worst[counted] = 1.0
    has_one_slack = sources(network).sum() <= len(linear.roots)
    plain = np.array([at for at in counted.tolist() if has_one_slack and _is_plain(criterion, at)], int)
    for first in range(0, len(plain), _BATCH):
        outages = plain[first : first + _BATCH]
        worst[outages] = _worst_excess(criterion, outages, _dc_flows_after(criterion, linear, point, outages))
    return np.argsort(-worst, kind="stable")[: (worst > 10 * TOLERANCE).sum()]


def _dc_flows_after(criterion: Criterion, linear: LinearFlow, point: Point, numbers: Array) -> Array:
    """Return a column of flows for each outage of one branch or of units. It is NaN for the loss of a bridge."""
    network, outages = criterion.network, [criterion.outages[at] for at in numbers.tolist()]
    injections = np.zeros((len(network.buses), len(outages)))
    for column, outage in enumerate(outages):
        if outage.generators:
            share, moved = Responders.of(criterion.scope, outage).share, np.zeros(len(network.generators))
            moved[list(outage.generators)] = -point.generation.real[list(outage.generators)]
            moved -= moved.sum() * share / (share.sum() or 1)
            injections[:, column] = np.bincount(network.generators.bus, moved, len(network.buses))
    before, of_units = np.asarray(point.through).real, np.array([bool(outage.generators) for outage in outages])
    after = np.tile(before[:, None], len(outages))
    if of_units.any():
        after[:, of_units] += linear.flows(injections[:, of_units])
    lost = np.array([outage.branches[0] if outage.branches else 0 for outage in outages], int)
    if len(columns := np.flatnonzero(~of_units & point.closed[lost])):
        lodf, is_bridge = linear.lodf(lost[columns])
        after[:, columns] = np.where(is_bridge, np.nan, flows_after(before, lodf, lost[columns]))
    return after


def _worst_excess(criterion: Criterion, outages: Array, p_from: Array) -> Array:
    """Return each outage's greatest excess over the limits on active power, from a column of DC flows for each."""
    layout, allowed = criterion.layout, criterion.limits(outages)
    excess = [abs(p_from) / criterion.scope.limits.ratings.min(axis=0)[:, None] - allowed[layout[RATING]]]
    for name, family in layout.own.items():
        posed, vm = family.posed, np.ones((len(criterion.network.buses), len(outages)))
        if (usable := ~posed.needs_reactive_power()[family.member]).any():
            values = posed.values(flows_of_powers(posed.network, np.nan_to_num([p_from, -p_from]), vm))
            excess.append((family.sign[:, None] * values[family.member] - allowed[layout[name]])[usable])
    return np.nan_to_num(np.vstack(excess).max(axis=0), nan=1.0)


def _is_plain(criterion: Criterion, number: int) -> bool:
    outage = criterion.outages[number]
    alone = len(outage.opened) == len(outage.branches) == 1 - bool(outage.generators) if outage.branches else True
    return alone and not (outage.buses or outage.fixed_units) and bool(outage.branches or outage.generators)
