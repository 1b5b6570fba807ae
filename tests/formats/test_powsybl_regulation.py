"""Remote control, the shared slack, solved positions and file versions, held against pypowsybl's load flow."""

import numpy as np
import pypowsybl.loadflow as lf
import pypowsybl.network as pn
import pytest
from test_powsybl import PLAIN, assert_is_its_load_flow, voltages
from test_powsybl_meaning import connect, limit, solve, triangle

import powerforms as pf

SHARED_SLACK = lf.Parameters(use_reactive_limits=False, provider_parameters={"slackBusPMaxMismatch": "1e-4"})
since_1_17 = pytest.mark.skipif("voltageRegulation" in pn.get_extensions_names(), reason="needs pypowsybl 1.17")


def with_idle_line():
    """The loss of the line "idle" leaves the grid as it is."""
    net = triangle()
    connect(net, "idle", "A", voltage_level2_id="VB", bus2_id="B")
    net.update_lines(id="idle", x=1e9)
    limit(net, "CURRENT", 9000)
    return net


def assert_intact_grid_agrees(source, net):
    ours = pf.contingencies(source, outages=["idle"], workers=1)
    lf.run_ac(net, PLAIN)
    truth = voltages(net)
    assert (ours.vm_min_pu[0], ours.vm_max_pu[0]) == pytest.approx((truth.min(), truth.max()), abs=1e-6)
    return ours


@pytest.mark.parametrize("stored", ["nothing", "a file with another target"])
def test_a_remote_target_is_met_at_the_regulated_bus(stored, tmp_path):
    source = net = with_idle_line()
    net.update_generators(id="GB", regulated_element_id="D")
    if stored != "nothing":
        lf.run_ac(net, PLAIN)
    net.update_generators(id="GB", target_v=224.0)
    if "file" in stored:
        net.save(source := tmp_path / "grid.xiidm")
    before = net.save_to_string()
    grid = pf.load(source)
    assert net.save_to_string() == before
    table = assert_intact_grid_agrees(grid, net)
    assert any("regulate another bus" in note and "GB" in note for note in table.attrs["notes"])


def test_a_remote_target_without_a_load_flow_is_named():
    net = triangle()
    net.update_generators(id="GB", regulated_element_id="D")
    net.update_loads(id="D", p0=1e5)
    assert any("does not converge" in note and "GB" in note for note in pf.load(net).notes)


@since_1_17
def test_reactive_targets_are_those_that_the_load_flow_uses():
    net = with_idle_line()
    place = {"id": "SVC", "voltage_level_id": "VC", "bus_id": "C", "b_min": -1e-3, "b_max": 1e-3}
    net.create_static_var_compensators(**place, regulation_mode="REACTIVE_POWER", regulating=True, target_q=5.0)
    net.update_static_var_compensators(id="SVC", regulation_value=-20.0)
    net.update_generators(id="GB", regulated_element_id="D", local_target_q=7.0)
    net.update_generators(id="GB", regulation_mode="REACTIVE_POWER", regulation_value=30.0)
    assert any("reactive flow at another element: GB" in note for note in pf.load(net).notes)
    assert_intact_grid_agrees(net, net)
    assert_is_its_load_flow(net, solve(net))


def add_unit(net, label, target, least=0.0):
    place = {"id": label, "voltage_level_id": "VC", "bus_id": "C", "voltage_regulator_on": False, "target_q": 0.0}
    net.create_generators(**place, min_p=least, max_p=100.0, target_p=target)


def test_unloaded_units_are_those_that_the_distributed_slack_leaves_out():
    net = triangle()
    for label, target, least in (("idle", 0.0, 0.0), ("below", 5.0, 10.0), ("above", 101.0, 0.0), ("within", 5.0, 0.0)):
        add_unit(net, label, target, least)
    net.update_loads(id="D", p0=200.0)
    ours = pf.load(net).given.unloaded
    lf.run_ac(net, SHARED_SLACK)
    units = net.get_generators()
    assert ours == set(units.index[abs(units.p + units.target_p) < 1e-6]) == {"idle", "below", "above"}


def test_units_that_a_plan_leaves_at_a_limit_share_the_slack_afterwards(tmp_path):
    add_unit(net := triangle(), "GC", 5.0)
    net.update_generators(id="GB", regulated_element_id="D")
    net.update_generators(id="GB", max_p=60.0)
    plan = solve(net, costs={"GA": 20, "GB": 10, "GC": 90})
    assert plan.gen.p_mw[["GB", "GC"]].tolist() == pytest.approx([60, 0], abs=1e-4)
    pf.export(net, plan, tmp_path / "plan.xiidm")
    assert_is_its_load_flow(net, plan)
    assert net.get_generators().regulated_element_id["GB"] == "D"
    for written, load, unit, share in ((net, 170.0, "GC", 100), (pn.load(tmp_path / "plan.xiidm"), 130.0, "GB", 60)):
        written.update_loads(id="D", p0=load)
        lf.run_ac(written, SHARED_SLACK)
        moves = -written.get_generators().p - plan.gen.p_mw
        assert moves[unit] / moves["GA"] == pytest.approx(share / 300, abs=1e-3)


def test_a_plan_replaces_the_solved_positions_of_an_earlier_load_flow():
    net = pn.create_four_substations_node_breaker_network()
    plan = solve(net)
    for ratio, phase, sections in ((0, 14, 0), (1, 15, 1)):  # the latter are the plan's
        lf.run_ac(net)
        net.update_ratio_tap_changers(id="TWT", tap=ratio)
        net.update_phase_tap_changers(id="TWT", tap=phase)
        net.update_shunt_compensators(id="SHUNT", section_count=sections)
    assert net.get_phase_tap_changers().solved_tap_position.tolist() == [14]
    net.per_unit = True
    pf.apply_plan(net, plan)
    assert net.per_unit
    assert net.get_ratio_tap_changers().solved_tap_position.tolist() == [1]
    assert net.get_phase_tap_changers().solved_tap_position.tolist() == [15]
    shunt = net.get_shunt_compensators(all_attributes=True).loc["SHUNT"]
    assert shunt.solved_section_count == 1
    assert shunt.q == pytest.approx(-shunt.b * plan.bus.vm_pu[shunt.bus_breaker_bus_id] ** 2, rel=1e-4)


@pytest.mark.parametrize("kind", ["XIIDM", "JIIDM"])
def test_a_file_of_a_later_version_is_refused_by_that_version(kind, tmp_path):
    triangle().save(path := tmp_path / f"grid.{kind.lower()}", kind, {"iidm.export.xml.version": "1.16"})
    path.write_bytes(path.read_bytes().replace(b"1_16", b"1_41").replace(b"1.16", b"1.41"))
    with pytest.raises(pf.InputError, match=r"IIDM version 1\.41, and pypowsybl .* reads up to 1\.1\d"):
        pf.load(path)


def test_an_outage_within_a_temporary_rating_says_how_long_that_lasts():
    net = triangle()
    limit(net, "APPARENT_POWER", 120, 200)
    table = pf.contingencies(net, outages=["BC"], workers=1)
    net.disconnect("BC")
    lf.run_ac(net, PLAIN)
    assert 120 < np.hypot(*net.get_lines().loc["AC", ["p1", "q1"]]) < 200
    assert table.status[0] == "ok"
    assert any("temporary rating" in note and "AC (600 s)" in note for note in table.attrs["notes"])
