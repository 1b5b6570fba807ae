"""Which outages the solution of a convex model does not survive."""

import attrs
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from powerforms.basics.arrays import Array, selection
from powerforms.limits.layout import RATING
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
        loading = abs(np.array(after).T) / criterion.scope.limits.ratings.min(axis=0)[:, None]
        excess = loading - criterion.limits(plain[first : first + _BATCH])[criterion.layout[RATING]]
        worst[plain[first : first + _BATCH]] = np.nan_to_num(excess.max(axis=0), nan=1.0)
    return np.argsort(-worst, kind="stable")[: (worst > 10 * TOLERANCE).sum()]


def _is_plain(criterion: Criterion, number: int) -> bool:
    outage = criterion.outages[number]
    alone = len(outage.opened) == len(outage.branches) == 1 - bool(outage.generators) if outage.branches else True
    return alone and not (outage.buses or outage.fixed_units) and bool(outage.branches or outage.generators)
