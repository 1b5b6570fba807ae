"""Kirchhoff's current law in squares, for relaxations that hold the voltage products of a bus's neighbours.

A relaxed point is a mix of several voltage profiles, and need balance each bus only on average. These limits make
every profile of the mix draw nearly the same current where the injection is fixed, or at a limit.
"""

import itertools

import cvxpy as cp
import networkx as nx
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, pairings, selection
from powerforms.formulations.sdp import Gram
from powerforms.model.model import Model
from powerforms.network import graph

# Without some room, a bus with no injection leaves the cone no interior. Rounding takes more at a stiff bus.
_ROOM, _STIFF = 2e-4, 500  # in a row divided by its largest admittance; per unit
_MESHED = 2  # a bus with more neighbours on loops would make the cliques too large


def add_bus_current_limits(model: Model, gram: Gram) -> None:
    """Add |Σ_j Y_ij V_j|² ≤ Σ (a + b) s - a b w_i, summed over the bus's two net injections s, with a ≤ s / w_i ≤ b.

    The left side is (p² + q²) / w_i, and is linear in the products. The right side is its secant, from
    (s - a w)(b w - s) ≥ 0. It is written wherever `gram` holds the products.
    """
    admittance, (low, high) = _admittance(model), _injection_ranges(model)
    buses = np.flatnonzero(_is_settled(model))
    row, left, right = pairings(admittance.indptr, buses, buses)
    tail, head = admittance.indices[left].astype(int), admittance.indices[right].astype(int)
    whole = np.bincount(row, ~gram.holds(tail, head), len(buses)) == 0
    if not whole.any():
        return
    at, used = buses[whole], whole[row]
    weights = admittance.data[left] * admittance.data[right].conj()
    squared = selection(row[used], len(buses)).T @ sp.diags_array(weights[used]) @ gram.rows(tail[used], head[used])
    network, secant = model.network, 0.0
    at_bus, load = selection(network.generators.bus, len(network.buses)).T, network.buses.load
    for a, b, made, drawn in zip(low[:, at], high[:, at], (model.pg, model.qg), (load.real, load.imag), strict=True):
        secant += cp.multiply(a + b, (at_bus @ made - drawn)[at]) - cp.multiply(a * b, model.w[at])
    scale = 1 / abs(admittance).max(axis=1).toarray().ravel()[at]
    scaled = sp.diags_array(scale) @ sp.csr_array(squared.real)[np.flatnonzero(whole)]
    model.add("bus currents", scaled @ gram.entries <= cp.multiply(scale, secant) + _ROOM * (1 + 1 / (_STIFF * scale)))


def neighbours_to_join(model: Model) -> list[tuple[int, int]]:
    """Return the pairs of buses whose voltage product is cheap to add and gives a further bus its current limit."""
    grid, settled = graph.simple_graph(model.pairs.from_bus, model.pairs.to_bus), _is_settled(model)
    buses = [bus for bus, degree in nx.k_core(grid, 2).degree if degree <= _MESHED and settled[bus]]
    return [ends for bus in buses for ends in itertools.combinations(grid[bus], 2)]


def _is_settled(model: Model) -> Array:
    """Return whether each bus has a known row of the admittance matrix and a usefully narrow injection range."""
    branches, (low, high) = model.network.branches, _injection_ranges(model)
    if not all(isinstance(extra, float) and extra == 0 for extra in (model.p_extra, model.q_extra)):
        return np.zeros(len(model.network.buses), bool)
    grid = next(grid for grid in model.declared.grids if grid.model is model)
    unknown = branches.ideal | (grid.switchable & (grid.upper > 0))
    settled = (high - low < abs(_admittance(model).diagonal())).all(axis=0)
    settled[np.r_[branches.from_bus[unknown], branches.to_bus[unknown]]] = False
    return settled


def _admittance(model: Model) -> sp.csr_array:
    """Return the bus admittance matrix of the unswitchable branches, plus the charging of the others while open."""
    branches, buses = model.network.branches.rows(~model.switchable), model.network.buses
    i, j, own = branches.from_bus, branches.to_bus, np.arange(len(buses))
    shunt, every = buses.shunt.astype(complex), model.network.branches
    np.add.at(shunt, np.r_[every.from_bus, every.to_bus], (model.network.idle * model.switchable).ravel())
    values = np.r_[branches.y_ff, branches.y_ft, branches.y_tf, branches.y_tt, shunt]
    return sp.csr_array((values, (np.r_[i, i, j, j, own], np.r_[i, j, i, j, own])), (len(buses), len(buses)))


def _injection_ranges(model: Model) -> tuple[Array, Array]:
    """Return the least and greatest p / w and q / w at each bus, or NaN where there is no limit."""
    buses, units = model.network.buses, model.network.generators
    limits = [[units.p_min, units.q_min], [units.p_max, units.q_max]]
    made = np.array([[np.bincount(units.bus, part, len(buses)) for part in side] for side in limits])
    with np.errstate(divide="ignore", invalid="ignore"):
        corners = np.array([(made - [buses.load.real, buses.load.imag]) / vm**2 for vm in (buses.vm_min, buses.vm_max)])
    corners[~np.isfinite(corners)] = np.nan
    return corners.min(axis=(0, 1)), corners.max(axis=(0, 1))
