"""Outages that take out a source: which topologies survive them, and whether the units that are left hold a voltage."""

import itertools

import numpy as np
import pandapower as pp
import pytest

import powerforms as pf
from powerforms.network import graph
from powerforms.network.outage_list import outages_in
from powerforms.powerflow.connection import splits
from powerforms.security.meshed import Meshed


def case(loads, units, lines):
    """A unit is (bus, MW, greatest Mvar, price) and a line is (from, to, reactance). Bus 1 is the reference."""
    kinds = {unit[0]: 2 for unit in units} | {1: 3}
    tables = {
        "bus": [[n, kinds.get(n, 1), mw, mw / 4, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9] for n, mw in enumerate(loads, 1)],
        "gen": [[bus, mw, 0, mvar, -mvar, 1, 100, 1, 200, 0] for bus, mw, mvar, _ in units],
        "branch": [[a, b, x / 10, x, 0, 500, 0, 0, 0, 0, 1, -30, 30] for a, b, x in lines],
        "gencost": [[2, 0, 0, 2, unit[3], 0] for unit in units],
    }
    return pf.load({"version": "2", "baseMVA": 100.0} | {name: np.array(rows, float) for name, rows in tables.items()})


@pytest.fixture(scope="module")
def two_sources():
    """The weak line:2 holds back the cheap external grid, so that a plan gains by opening a line."""
    net = pp.create_empty_network(sn_mva=100.0)
    pp.create_buses(net, 3, 110.0, min_vm_pu=0.9, max_vm_pu=1.1)
    for near, far, rating_ka in ((0, 1, 1.0), (1, 2, 1.0), (0, 2, 0.05)):
        pp.create_line_from_parameters(net, near, far, 15, 0.05, 0.4, 10, rating_ka, max_loading_percent=100)
    for bus, price in ((0, 10), (2, 50)):
        pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=0, max_p_mw=300), "ext_grid", price)
    pp.create_loads(net, [0, 1], [10, 60])
    return pf.load(net)


def test_switching_survives_the_loss_of_the_slack_bus():
    grid = case([0, 60, 20], [(1, 0, 100, 10), (3, 0, 100, 30)], [(1, 2, 0.1), (2, 3, 0.1), (1, 3, 0.1)])
    rules = {"security": "strict", "outages": ["bus:1"]}
    dispatch = pf.OPF(grid, **rules).solve(workers=1)
    bound = pf.OTS(grid, pf.SOC(), **rules).solve()
    assert bound.lower_bound == pytest.approx(dispatch.objective, rel=1e-3)
    assert bound.ac_objective == pytest.approx(dispatch.objective, rel=1e-3)


def test_a_meshed_plan_does_not_count_on_a_source_that_is_lost(two_sources):
    assert pf.OTS(two_sources, security="meshed", outages=["ext_grid:0"]).solve(workers=1).open_branches
    outages = [("ext_grid:0", "line:0")]
    plan = pf.OTS(two_sources, security="meshed", outages=outages).solve(workers=1)
    assert plan.ac_feasible
    assert "splits" not in pf.contingencies(two_sources, plan, outages=outages, workers=1).status.tolist()


def test_the_meshed_shape_agrees_with_outage_analysis_on_every_topology(two_sources):
    lines = [(1, 2, 0.1), (2, 3, 0.1), (3, 4, 0.1), (4, 1, 0.1), (1, 3, 0.1)]
    one_source = case([0, 10, 10, 10], [(1, 0, 100, 10), (3, 0, 100, 30)], lines)
    for grid, elements in (
        (one_source, ["bus:1", "bus:2", "gen:1", 2, 5]),
        (two_sources, ["bus:0", "bus:1", "ext_grid:0", "ext_grid:1", "line:0", "line:1"]),
    ):
        ends = grid.branches.from_bus, grid.branches.to_bus
        statuses = map(np.array, itertools.product([False, True], repeat=len(grid.branches)))
        connected = [z for z in statuses if graph.islands(len(grid.buses), ends[0][z], ends[1][z])[0] == 1]
        for outage in outages_in(grid, [*elements, *itertools.combinations(elements, 2)])[0]:
            shape = Meshed(grid, [outage])
            is_safe = [not splits(grid, z, [outage])[0] for z in connected]
            assert [shape.holds(z) for z in connected] == is_safe, outage.id
            safe = list(itertools.compress(connected, is_safe))
            for z in (z for z, holds in zip(connected, is_safe, strict=True) if not holds):
                matrix, floor = shape.cuts(z)
                assert (matrix @ z < floor).any(), outage.id
                assert all((matrix @ other >= floor).all() for other in safe), outage.id


@pytest.mark.parametrize(("mvar", "status"), [(22, "diverged"), (26, "ok")])
def test_a_unit_at_its_upper_reactive_limit_does_not_raise_its_voltage(mvar, status):
    # At 1 pu, the last unit must supply 15 Mvar of load and 8.6 Mvar of losses, and at lower voltages more. The
    # equations also have a solution with 22 Mvar at 1.09 pu, where no regulator with a setpoint of 1 pu would stay.
    grid = case([0, 60], [(1, 30, mvar, 10), (2, 30, 50, 30)], [(1, 2, 0.2)])
    table = pf.contingencies(grid, outages=["gen:2"], slack="shared", enforce_q_limits=True, workers=1)
    assert table.status.tolist() == [status]
