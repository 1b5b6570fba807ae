"""Transformers and shunts that take their values from characteristic tables, and the reasons why a tap stays."""

import copy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from nets import line

import powerforms as pf
from powerforms.network.stations import Station, Stations

EMPTY = pp.create_empty_network(sn_mva=10, add_stdtypes=False)


def substation(positions, rows=(-1, 0, 1)):
    """One feeder for each position. All the transformers share a table with 4% for each step."""
    net = copy.deepcopy(EMPTY)
    pp.create_ext_grid(net, pp.create_bus(net, 60))
    feeders = pp.create_buses(net, len(positions), 10)
    pp.create_loads(net, feeders, 3, 1)
    pp.create_transformers_from_parameters(net, [0] * len(positions), feeders, 16, 60, 10, 0.5, 9, 0, 0)
    net.trafo = net.trafo.assign(
        tap_side="hv", tap_neutral=0.0, tap_min=-1.0, tap_max=1.0, tap_pos=np.array(positions, float)
    ).assign(tap_changer_type="Tabular", tap_dependency_table=True, id_characteristic_table=7)
    steps = np.array(rows)
    table = {"id_characteristic": 7, "step": steps, "voltage_ratio": 1 + 0.04 * steps, "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame(table | {"vk_percent": 9.0 + steps, "vkr_percent": 0.5})
    return net


def test_transformers_that_share_a_table_move_apart_and_runpp_agrees():
    net = substation([0, 0])
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.9, 0.93, 1.01], [1.1, 0.97, 1.06]
    plan = pf.OPF(net, taps="all").solve(workers=1)
    assert plan.taps.position.to_dict() == {"trafo:0": 1, "trafo:1": -1}
    assert net.trafo.id_characteristic_table.tolist() == [7, 7]
    pf.apply_plan(net, plan)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.to_numpy() == pytest.approx(plan.bus.vm_pu.to_numpy(), abs=1e-6)


def test_transformers_that_share_a_table_are_read_at_their_own_positions():
    network = pf.load(substation([1, -1, 1]))
    assert network.branches.tap == pytest.approx([1.04, 0.96, 1.04])
    assert 1 / abs(network.branches.y_tt) == pytest.approx(np.array([0.10, 0.08, 0.10]) * 10 / 16)
    assert any("share a characteristic table" in note and "trafo:1" in note for note in network.notes)


def test_a_tap_takes_only_positions_that_have_a_row():
    net = substation([0, 0], rows=(-3, -2, 0, 1))
    net.trafo["tap_min"] = [-1.0, -3.0]
    found = pf.load(net).given.regulators()
    assert found.taps["trafo:0"].lowest == 0
    assert found.taps["trafo:0"].ratio == pytest.approx([1, 1.04])
    assert "trafo:0" in found.notes[0]
    assert "lacks some of its steps" in found.reasons["trafo:1"]
    net.trafo.loc[1, "tap_pos"] = -1
    with pytest.raises(pf.InputError, match=r"trafo:1: .* exactly one row .* tap_pos -1"):
        pf.load(net)


def test_every_tap_and_shunt_either_moves_or_has_a_reason():
    net = substation([0, 0, 0, 0, 0])
    net.trafo.loc[1, "in_service"] = False
    net.trafo.loc[2, "tap_max"] = 500
    net.trafo.loc[3, ["tap_dependency_table", "tap_changer_type"]] = False, None
    net.trafo.loc[4, "tap_min"] = np.nan
    pp.create_shunts(net, [1, 3, 2, 4, 5], -1, vn_kv=10)
    net.shunt["in_service"], net.shunt["max_step"] = [True, False, True, True, True], [2, 2, 2, 0, 900]
    found = pf.load(net).given.regulators()
    assert [*found.taps, *found.shunts] == ["trafo:0", "shunt:0"]
    words = {"trafo:1": "out of service", "trafo:2": "more than 200", "trafo:3": "changes nothing"}
    words |= {"trafo:4": "whole numbers", "shunt:1": "out of service", "shunt:2": "cut off"}
    words |= {"shunt:3": "max_step", "shunt:4": "200 steps"}
    assert found.reasons.keys() == words.keys()
    for label, reason in found.reasons.items():
        assert words[label] in reason


def hub():
    """Bus 0 has four lines, and a shunt whose table differs from its own q_mvar."""
    net = copy.deepcopy(EMPTY)
    pp.create_buses(net, 3, 110)
    pp.create_ext_grid(net, 1)
    for far in (1, 1, 2, 2):
        line(net, 0, far)
    pp.create_shunt(net, 0, -9, vn_kv=100, step=2, max_step=4, step_dependency_table=True, id_characteristic_table=3)
    rows = {"id_characteristic": 3, "step": [1, 2, 3], "q_mvar": [-1.0, -3.0, -7.0], "p_mw": 0.1}
    net["shunt_characteristic_table"] = pd.DataFrame(rows)
    return net


def test_every_kind_of_element_can_move_to_a_second_busbar():
    net = hub()
    pp.create_asymmetric_load(net, 0, 1, 2, 3, scaling=0.5)
    pp.create_asymmetric_sgen(net, 0, 0.5, 0, 0.5, q_b_mvar=0.2)
    pp.create_motor(net, 0, 2, 0.8, efficiency_percent=80)
    network = pf.load(net)
    station = Stations(network).at(0)
    assert isinstance(station, Station), station
    drawn = {feeder.terminals[0].id: 10 * (feeder.load + feeder.shunt.conjugate()) for feeder in station.feeders}
    assert drawn["shunt:0"] == pytest.approx((0.1 - 3j) * 1.1**2)
    assert drawn["asymmetric_load:0"] == pytest.approx(3)
    assert drawn["asymmetric_sgen:0"] == pytest.approx(-1 - 0.2j)
    assert drawn["motor:0"] == pytest.approx(2.5 + 1.875j)
    steps = network.given.regulators().shunts["shunt:0"]
    assert (steps.lowest, 10 * steps.admittances.imag / 1.1**2) == (1, pytest.approx([1, 3, 7]))


def test_a_shunt_that_pandapower_would_misread_is_refused():
    net = hub()
    net.shunt["step"] = 4
    with pytest.raises(pf.InputError, match=r"shunt:0: .* exactly one row .* step 4"):
        pf.load(net)
    net.shunt["step"] = 2
    pp.create_shunt(net, 2, 1, id_characteristic_table=3)
    with pytest.raises(pf.InputError, match=r"shunt:1: .* set both or neither"):
        pf.load(net)
