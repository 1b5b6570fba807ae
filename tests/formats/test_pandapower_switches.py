"""Plans on pandapower's switches, against `runpp`."""

import copy
import itertools

import pandapower as pp
import pandapower.topology as top
import pytest
from grids import certified
from nets import built_once, line

import powerforms as pf


@built_once
def cable_ring():
    """Two substations feed a chain of cables. Each cable but the first has a switch at one end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 7, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    for bus in (0, 6):
        pp.create_ext_grid(net, bus)
    for index, (tail, head) in enumerate([*itertools.pairwise(range(7)), (1, 4)]):
        pp.create_line(net, tail, head, 2 + index % 3, "NA2XS2Y 1x185 RM/25 12/20 kV", name=f"cable {index}")
        if index:
            pp.create_switch(net, head, index, "l", closed=index < 5)
    pp.create_loads(net, range(1, 6), [1.0, 0.6, 1.4, 0.9, 1.2], 0.3)
    return net


def losses(net):
    pp.runpp(net, numba=False)
    return net.res_line.pl_mw.sum()


def test_open_points_move_by_switches_alone():
    net, flows = cable_ring(), []
    for opened in itertools.combinations(net.switch.index, 2):
        other = copy.deepcopy(net)
        other.switch.closed = ~other.switch.index.isin(opened)
        if not top.unsupplied_buses(other):
            flows.append(losses(other))
    found = pf.runots(net, radial=True, switchable="switches", objective="losses", workers=1, work_limit=0.4)
    assert found.all_closed == pytest.approx(losses(net), rel=1e-5)
    assert found.objective == pytest.approx(min(flows), rel=1e-5)
    assert found.lower_bound <= min(flows) * (1 + 1e-5)
    assert all(name.startswith("cable") for name in found.actions.name)
    pf.apply_plan(net, found)
    assert losses(net) == pytest.approx(found.objective, rel=1e-5)
    assert net.line.in_service.all()


def test_a_line_without_a_switch_goes_into_service():
    net = cable_ring()
    net.line.loc[line(net, 0, 3, km=1), "in_service"] = False
    found = certified(pf.OTS, net, closable=["line:7"], max_open=0, objective="losses", work_limit=0.2)
    pf.apply_plan(net, found)
    assert found.closed_branches == ["line:7"]
    assert losses(net) == pytest.approx(found.objective, rel=1e-5)


@built_once
def substation(closed):
    """A weak line and a strong one end at two busbars, which a coupler joins."""
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10)
    line(net, 0, 1, max_i_ka=0.1, max_loading_percent=100)
    line(net, 0, 2, km=20, max_loading_percent=100)
    pp.create_switch(net, 1, 2, "b", closed=closed)
    pp.create_loads(net, [1, 2], [10, 60])
    unit = pp.create_sgen(net, 2, 0, controllable=True, min_p_mw=0, max_p_mw=70, min_q_mvar=-5, max_q_mvar=5)
    pp.create_poly_cost(net, unit, "sgen", 50)
    return net


@pytest.mark.parametrize("formulation", [None, pf.QCExtremePoint()])
def test_a_busbar_splits(formulation):
    net, apart = substation(True), substation(False)
    pp.runopp(apart, numba=False)
    found = pf.runots(net, formulation, switchable=["switch:0"], workers=1, work_limit=0.5)
    assert found.open_branches == ["switch:0"]
    assert found.objective == pytest.approx(apart.res_cost, rel=1e-3)
    if found.ac_feasible:
        assert net.res_bus.vm_pu[1] != net.res_bus.vm_pu[2]
        pf.apply_plan(net, found)
        assert not net.switch.closed[0]


def test_a_coupler_closes_within_its_rating():
    net = substation(False)
    net.load.p_mw, net.switch["in_ka"] = [25, 60], 0.2
    net.line.loc[0, "length_km"] = 100
    found = certified(pf.OTS, net, closable=["switch:0"], max_open=0, work_limit=0.2)
    assert (found.closed_branches, found.all_closed) == (["switch:0"], None)
    assert 0 < found.branch.loading_percent["switch:0"] < 100
    pf.apply_plan(net, found)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(found.bus.vm_pu.to_numpy(), abs=1e-6)
