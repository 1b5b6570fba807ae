"""Operators' formats. The files are written from the networks that pypowsybl ships, and its load flow is the truth."""

import functools
import json
import sys
import zipfile

import numpy as np
import pypowsybl.loadflow as lf
import pypowsybl.network as pn
import pytest
from grids import certified

import powerforms as pf
from powerforms.basics import files
from powerforms.cli.main import main

PLAIN = lf.Parameters(
    distributed_slack=False,
    use_reactive_limits=False,
    voltage_init_mode=lf.VoltageInitMode.DC_VALUES,
    provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9"},
)


def voltages(net):
    buses = net.get_bus_breaker_view_buses()
    return buses.v_mag / buses.voltage_level_id.map(net.get_voltage_levels().nominal_v)


def assert_is_its_load_flow(net, solution):
    pf.apply_plan(net, solution)
    (result, *_) = lf.run_ac(net, PLAIN)
    assert result.status == lf.ComponentStatus.CONVERGED
    assert abs(result.slack_bus_results[0].active_power_mismatch) < 0.01
    vm, ours = voltages(net), solution.bus.dropna(subset="vm_pu")
    assert vm[ours.index].to_numpy() == pytest.approx(ours.vm_pu.to_numpy(), abs=1e-5)


def let_battery_regulate(net, label, kv):
    if "voltageRegulation" in pn.get_extensions_names():  # pypowsybl 1.16
        net.create_extensions("voltageRegulation", id=label, voltage_regulator_on=True, target_v=kv)
    else:
        net.update_batteries(id=label, local_target_v=kv, regulation_mode="VOLTAGE")
        net.update_batteries(id=label, regulating=True)


def fourteen():
    net = pn.create_ieee14()
    ids = net.get_generators().index
    net.update_generators(id=ids, min_p=[0] * 5, max_p=[330, 140, 100, 100, 100])
    return net


@functools.cache
def solved_fourteen():
    grid = pf.load(fourteen())
    return grid, pf.OPF(grid).solve()


@pytest.fixture(scope="module")
def raw_text(tmp_path_factory):
    """The solved grid as a PSS/E file."""
    pf.export(*solved_fourteen(), path := tmp_path_factory.mktemp("raw") / "grid.RAW")
    return path.read_text()


def congested():
    net = fourteen()
    for side in ("ONE", "TWO"):
        net.create_loading_limits(
            element_id=2 * ["L2-4-1"],
            side=2 * [side],
            name=["permanent", "20 min"],
            type=2 * ["APPARENT_POWER"],
            value=[40, 75],
            acceptable_duration=[-1, 1200],
        )
    return net


@pytest.mark.parametrize(
    "make",
    [
        pn.create_ieee57,
        pn.create_eurostag_tutorial_example1_with_tie_lines_and_areas,
        pn.create_four_substations_node_breaker_network,
        pn.create_micro_grid_nl_network,
        pn.create_micro_grid_be_network,
    ],
    ids=lambda make: make.__name__,
)
def test_a_solution_is_the_librarys_load_flow(make):
    net = make()
    solution = pf.OPF(net).solve()
    assert any("total generation" in note for note in solution.notes)
    assert_is_its_load_flow(net, solution)


@pytest.mark.parametrize("name", ["grid.RAW", "grid.rawx", "Grid.XIIDM"])
def test_an_export_is_the_solved_grid_and_reads_again(name, raw_text, tmp_path):
    grid, solution = solved_fourteen()
    if name == "grid.RAW":
        (tmp_path / name).write_text(raw_text)
    else:
        pf.export(grid, solution, tmp_path / name)
    again = pf.OPF(tmp_path / name, objective="redispatch").solve()
    assert again.objective == pytest.approx(0, abs=0.05)
    assert again.gen.p_mw.sum() == pytest.approx(solution.objective, abs=0.05)


def test_an_export_that_loses_data_says_so(tmp_path):
    with pytest.warns(UserWarning, match="reads back with other"):
        pf.export(*solved_fourteen(), tmp_path / "grid.zip")


def test_a_raw_file_keeps_its_own_data(raw_text, tmp_path):
    (tmp_path / "a.raw").write_text(raw_text.replace("1.1,0.9,", "1.08,0.93,"))
    grid = pf.load(tmp_path / "a.raw")
    pf.export(grid, pf.OPF(grid).solve(), tmp_path / "b.raw")
    assert pf.load(tmp_path / "b.raw").buses.vm_max.tolist() == 14 * [1.08]


def test_cgmes_as_an_archive_and_as_a_folder(tmp_path):
    net = pn.create_eurostag_tutorial_example1_network()
    solution = pf.OPF(net).solve()
    pf.export(net, solution, tmp_path / "grid.ZIP")
    archive = pf.load(tmp_path / "grid.ZIP")
    assert pf.OPF(archive).solve().objective == pytest.approx(solution.objective, rel=1e-5)
    zipfile.ZipFile(tmp_path / "grid.ZIP").extractall(tmp_path / "folder")
    assert pf.load(tmp_path / "folder").fingerprint() == archive.fingerprint()


def test_switching_relieves_a_congestion_with_less_redispatch():
    net = congested()
    found = certified(pf.OTS, net, objective="redispatch", max_open=1, gap=0.5, work_limit=0.5)
    assert found.objective < 0.1 * found.all_closed
    assert found.redispatch.move_mw.abs().sum() == pytest.approx(found.objective, abs=1e-3)
    assert_is_its_load_flow(net, found)
    assert not net.get_lines().connected1[found.open_branches].any()


def test_a_temporary_rating_holds_after_an_outage():
    net = congested()
    (row,) = pf.contingencies(net, outages=["L2-5-1"]).itertuples()
    net.update_lines(id="L2-5-1", connected1=False, connected2=False)
    lf.run_ac(net, PLAIN)
    flow = net.get_lines().loc["L2-4-1"]
    assert row.loading_percent == pytest.approx(np.hypot(flow.p1, flow.q1) / 0.75, rel=0.01)


def test_a_disconnected_line_closes():
    net = fourteen()
    net.update_lines(id="L1-5-1", connected1=False)
    net.update_generators(id=net.get_generators().index[1:], max_p=4 * [10])
    found = certified(pf.OTS, net, closable="all", max_open=0, work_limit=0.3)
    assert found.closed_branches == ["L1-5-1"]
    assert_is_its_load_flow(net, found)


def test_a_retained_switch_is_a_decision():
    net = pn.create_four_substations_node_breaker_network()
    net.update_switches(id="S1VL2_COUPLER", retained=True)
    grid = pf.load(net)
    found = pf.OTS(grid, switchable=["S1VL2_COUPLER"], open_cost=100).solve(workers=1)
    assert found.objective == pytest.approx(pf.OPF(grid).solve().objective, rel=1e-5)
    assert "S1VL2_COUPLER" in found.branch.index


def test_from_a_raw_file_on_the_command_line(raw_text, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "grid.raw").write_text(raw_text)
    units = pf.load("grid.raw").generators.id
    (tmp_path / "prices.csv").write_text("".join(f"{unit};{10 + 9 * at},5\n" for at, unit in enumerate(units)))
    assert main(["opf", "grid.raw", "--costs", "prices.csv", "--json", "--workers", "1", "--export", "new.xiidm"]) == 0
    result = json.loads(capsys.readouterr().out)
    made = np.array([row["p_mw"] for row in result["gen"]])
    assert result["objective"] == pytest.approx(made @ (10.5 + 9 * np.arange(5)))
    assert pn.load(tmp_path / "new.xiidm").get_generators().target_p.to_numpy() == pytest.approx(made, abs=3e-4)


def test_what_is_not_modelled_is_refused_by_name():
    net = fourteen()
    net.create_grounds(id="earth", voltage_level_id="VL4", bus_id="B4")
    with pytest.raises(pf.InputError, match=r"earth: an earthed bus"):
        pf.load(net)


@pytest.mark.parametrize("name", ["a.raw", "a.rawx", "a.uct", "a.xiidm", "a.zip"])
def test_a_file_that_the_library_rejects_gets_one_line(name, tmp_path, capsys):
    (tmp_path / name).write_text("0, 100.0, 33\nnot a grid")
    assert main(["opf", str(tmp_path / name), "-f", "ac"]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert name in line


def test_an_archive_keeps_to_the_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "grid.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("grid_EQ.xml", " " * 20_000)
    with pytest.raises(pf.InputError, match="unpacks to more"):
        pf.load(tmp_path / "grid.zip")


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    (tmp_path / "grid.raw").write_text("0, 100.0, 33")
    with pytest.raises(pf.InputError, match=r"powerforms\[powsybl\]"):
        pf.load(tmp_path / "grid.raw")
