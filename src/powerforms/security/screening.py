"""Which outages the solution of a convex model does not survive."""

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from powerforms.basics.arrays import Array, selection
from powerforms.limits.flows import flows_of_powers
from powerforms.limits.rows import RATING
from powerforms.network import graph
from powerforms.network.point import Point
from powerforms.powerflow.connection import sources
from powerforms.powerflow.rules import Response
from powerforms.security.criterion import TOLERANCE, Criterion
from powerforms.security.response import Responders

_BATCH = 256  # outages


def violated_in_ac(criterion: Criterion, point: Point) -> Array:
    """The worst first. The topology must survive every outage as a graph.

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
    """By line outage distribution factors. Any outage but that of one whole branch counts as violated where they
    cannot tell: it then gets a state, which does.
    """
    network, counted, p_from = criterion.network, criterion.scope.counted(point.closed), np.asarray(point.through).real
    branches, buses, closed = network.branches, len(network.buses), point.closed
    _, roots = graph.rooted_islands(branches.from_bus[closed], branches.to_bus[closed], np.zeros(buses, bool))
    free = np.delete(np.arange(buses), roots)
    incidence = (selection(branches.from_bus, buses) - selection(branches.to_bus, buses))[:, free]
    weighted = sp.diags_array(closed * np.where(branches.ideal, 1e7, susceptance)) @ incidence
    factors, worst = splu((incidence.T @ weighted).tocsc()), np.full(len(criterion.outages), -np.inf)
    worst[counted] = 1.0
    one_slack = sources(network).sum() <= len(roots)
    plain = np.array([at for at in counted.tolist() if one_slack and _is_plain(criterion, at)], int)
    for first in range(0, len(plain), _BATCH):
        after = []
        for outage in (criterion.outages[at] for at in plain[first : first + _BATCH]):
            if outage.generators:
                responders, moved = Responders.of(criterion.scope, outage), np.zeros(len(network.generators))
                moved[list(outage.generators)] = -point.generation.real[list(outage.generators)]
                moved -= moved.sum() * responders.share / (responders.share.sum() or 1)
                after.append(p_from + weighted @ factors.solve(np.bincount(network.generators.bus, moved, buses)[free]))
            else:
                (branch,) = outage.branches
                shares = weighted @ factors.solve(incidence[[branch]].toarray()[0])
                after.append(
                    (p_from + shares * p_from[branch] / (1 - shares[branch])) * (np.arange(len(closed)) != branch)
                )
        outages = plain[first : first + _BATCH]
        worst[outages] = _worst_excess(criterion, outages, np.array(after).T)
    return np.argsort(-worst, kind="stable")[: (worst > 10 * TOLERANCE).sum()]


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
