"""Which outages the solution of a convex model does not survive."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from powerforms.basics.arrays import Array, selection
from powerforms.network import graph
from powerforms.network.point import Point
from powerforms.network.power_flow import PowerFlow
from powerforms.security.criterion import TOLERANCE, Criterion
from powerforms.security.flows import Operation


def violated_by(criterion: Criterion, point: Point, p_from: Array, susceptance: Array | None = None) -> Array:
    """The worst first. The topology must survive every outage as a graph.

    The point's setpoints go through the AC power flow. An outage that passes there has a state in every relaxation.
    With `susceptance`, the flows are those of the DC model instead.
    """
    if not len(criterion.outages):
        return criterion.outages
    if susceptance is not None:
        return _violated_in_dc(criterion, point.closed, p_from, susceptance)
    network = criterion.network
    injection, flow = Operation.of(network, point).injection, PowerFlow(network, point.closed, criterion.roles)
    for va in (point.va, network.buses.va_start):
        if not np.isnan(va).any() and (voltage := flow.solve(point.vm * np.exp(1j * va), injection)) is not None:
            return criterion.violated(Operation(point.closed, voltage, injection))
    return criterion.outages[np.argsort(-abs(p_from[criterion.outages]))]


def _violated_in_dc(criterion: Criterion, closed: Array, p_from: Array, susceptance: Array) -> Array:
    """By line outage distribution factors."""
    branches, buses = criterion.network.branches, len(criterion.network.buses)
    _, roots = graph.rooted_islands(branches.from_bus, branches.to_bus, criterion.roles.slack)
    incidence = (selection(branches.from_bus, buses) - selection(branches.to_bus, buses))[
        :, np.delete(np.arange(buses), roots)
    ]
    weighted, worst = sp.diags_array(closed * np.where(branches.ideal, 1e7, susceptance)) @ incidence, [np.zeros(0)]
    factors = splu((incidence.T @ weighted).tocsc())
    for first in range(0, len(criterion.outages), 256):
        lost = criterion.outages[first : first + 256]
        shares, column = weighted @ factors.solve(incidence[lost].T.toarray()), np.arange(len(lost))
        after = p_from[:, None] + shares * (p_from[lost] / (1 - shares[lost, column]))
        after[lost, column] = 0
        loading = abs(after) / criterion.ratings.min(axis=0)[:, None]
        worst.append((loading - criterion.limits(lost)[: len(branches)]).max(axis=0))
    excess = np.concatenate(worst)
    return criterion.outages[np.argsort(-excess)][: (excess > 10 * TOLERANCE).sum()]
