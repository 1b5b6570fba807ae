import copy
import json
from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from grids import RING, as_file, case
from nets import line, two_buses
from outage_flows import after
from outage_flows import meshed_case as with_load_buses
from pandapower.contingency import run_contingency

import powerforms as pf
from powerforms.cli.main import main
from powerforms.results.solution import StateTables


def meshed_case():
    grid = with_load_buses()
    grid["bus"][[2, 3], 1] = 2
    return grid


def test_rows_agree_with_pypower():
    grid = meshed_case()
    plan = pf.OPF(grid).solve()
    table = pf.contingencies(grid, plan, range(1, 10)).set_index("id")
    assert (table.status[9], table.cut_off_mw[9]) == ("splits", pytest.approx(12))
    for lost, row in table.drop(9).iterrows():
        loading, vm = after(grid, plan, lost)
        assert (row.loading_percent / 100, row.vm_min_pu, row.vm_max_pu) == pytest.approx(
            (loading.max(), vm.min(), vm.max())
        )
        assert (row.loading_branch, row.vm_min_bus) == (loading.argmax() + 1, vm.argmin() + 1)
        assert row.status == ("violated" if loading.max() > 1.00001 or vm.max() > 1.10001 else "ok")
    with ThreadPoolExecutor(2) as executor:
        eased = pf.contingencies(grid, plan, emergency_factor=2, executor=executor).set_index("id")
    assert eased.loading_percent.to_numpy() == pytest.approx(table.loading_percent.drop(9).to_numpy() / 2)


@pytest.mark.parametrize("limited", [False, True])
def test_rows_agree_with_pandapower(limited):
    net = pn.case14()
    table = pf.contingencies(net, enforce_q_limits=limited).set_index("id")
    for index in (2, 5, 9):
        options = {"numba": False, "enforce_q_lims": limited}
        theirs = run_contingency(net, {"line": {"index": [index]}}, options, options, write_to_net=False)
        row, loadings = table.loc[f"line:{index}"], [theirs[kind]["max_loading_percent"] for kind in ("line", "trafo")]
        assert row.vm_min_pu == pytest.approx(theirs["bus"]["min_vm_pu"].min(), abs=1e-6)
        assert row.loading_percent == pytest.approx(np.nanmax(np.concatenate(loadings)), rel=1e-5)


def test_the_rating_after_an_outage_of_a_pandapower_line():
    net = pn.case9()
    pp.runpp(net, numba=False)
    plain = pf.contingencies(net).loading_percent
    net.line["max_loading_percent_nminus1"] = 125.0
    assert pf.contingencies(net).loading_percent.to_numpy() == pytest.approx(plain.to_numpy() / 1.25)


def test_an_outage_without_a_power_flow():
    grid = case([0, 300], [(1, 500, 10)], 2 * [(1, 2, 0.2, 0, 360)])
    grid["branch"][:, 5] = 500
    assert pf.contingencies(grid).status.tolist() == 2 * ["diverged"]
    assert pf.violations(grid).limit.tolist() == 2 * ["power flow"]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", b"2\n4\n"),
        ("a.txt", b"2, 4"),
        ("a.CSV", "\ufeffname;id\r\nSüd;2\r\nWest;4,0\r\n;\r\n".encode()),
        ("a.csv", "Branch\tnote\n2\tx\n4\ty\n".encode("utf-16")),
        (
            "a.m",
            b"function chgtab = a\ndefine_constants;\nchgtab = [\n1 0 CT_TBRCH 2 BR_STATUS CT_REP 0;\n"
            b"2 0 CT_TBRCH 4 BR_STATUS CT_REP 0;\n];",
        ),
    ],
)
def test_lists_of_outages_as_they_are_saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert pf.OPF(RING, outages=tmp_path / name).outages == (2, 4)


@pytest.mark.parametrize(("text", "words"), [("", "no outage"), ("1,2\n3,4\n", "several columns"), ("1\n2x\n", "2x")])
def test_bad_lists_of_outages(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(pf.InputError, match=words):
        pf.contingencies(meshed_case(), outages=tmp_path / "a.csv")


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(command, *arguments):
        assert main([command, str(as_file(tmp_path, meshed_case())), "--workers", "1", *arguments]) == 0
        return capsys.readouterr().out

    run("opf", "-f", "ac", "--security", "strict", "--outages", "1,6", "-o", "plan.json")
    rows = json.loads(run("contingencies", "--plan", "plan.json", "--json", "--csv", "a.csv", "--plot", "a.png"))[
        "outages"
    ]
    assert [row["id"] for row in rows] == list(range(1, 9))
    assert rows[0]["status"] == rows[5]["status"] == "ok"
    assert "8 outages" in run("contingencies")
    assert "saving" in run(
        "actions", "--max-open", "1", "--security", "meshed", "--gap", "0.1", "--work-limit", "0.3", "--plot", "b.png"
    )
    assert all((tmp_path / name).stat().st_size > 100 for name in ("a.csv", "a.png", "b.png"))


def test_violations_agree_with_pypower():
    grid = meshed_case()
    plan = pf.OPF(grid).solve()
    grid["bus"][:, 11], grid["bus"][1, 12] = 1.2, (floor := plan.bus.vm_pu[2] - 0.001)
    expected, rating = {}, grid["branch"][:, 5]
    for lost in range(1, 9):
        loading, vm = after(grid, plan, lost)
        for at in np.flatnonzero(loading > 1.00001):
            before = plan.branch.loading_percent[at + 1] / 100
            expected[lost, at + 1, "rating"] = rating[at] * np.array([loading[at], 1, before])
        if vm[1] < floor:
            expected[lost, 2, "least voltage"] = vm[1], floor, plan.bus.vm_pu[2]
    rows = pf.violations(grid, plan)
    assert list(rows) == ["outage", "element", "limit", "value", "allowed", "before", "unit"]
    assert set(rows.unit) == {"MVA", "pu"}
    assert {tuple(row[:3]) for row in rows.to_numpy()} == set(expected)
    for row in rows.to_numpy():
        assert tuple(row[3:5]) == pytest.approx(tuple(expected[tuple(row[:3])][:2]))
        assert row[5] == pytest.approx(expected[tuple(row[:3])][2], rel=0.03)  # the worse end may change
    size = (rows.value - rows.allowed).abs() * np.where(rows.unit == "pu", 1000, 1)
    assert size.is_monotonic_decreasing
    table, worst = pf.contingencies(grid, plan).set_index("id"), rows.drop_duplicates("outage").set_index("outage")
    for name in ("element", "limit", "value", "allowed"):
        assert table[name][worst.index].tolist() == worst[name].tolist()
    assert table.violation_mva.sum() == pytest.approx(size.sum())
    plain = (rows.unit == "MVA") & (rows.value > 1.3 * rows.allowed)
    assert 0 < plain.sum() == len(pf.violations(grid, plan, tolerance=0.3)) < len(rows)


def ring(**options):
    net = pp.create_empty_network(sn_mva=100)
    pp.create_buses(net, 4, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus in range(4):
        line(net, bus, (bus + 1) % 4, 25, **{"max_loading_percent": 100} | options)
    pp.create_loads(net, [1, 2, 3], [30, 25, 20], [6, 5, 4])
    return net


def assert_as_runpp(row, net, **options):
    pp.runpp(net, numba=False, **options)
    assert (row.vm_min_pu, row.loading_percent) == pytest.approx(
        (net.res_bus.vm_pu.min(), net.res_line.loading_percent.max()), rel=1e-5
    )


@pytest.mark.parametrize("options", [{}, {"enforce_q_lims": True, "distributed_slack": True}])
def test_every_kind_of_outage_agrees_with_pandapower(options):
    """A path between two sources, a double circuit, a line open at one end, and units of either kind."""
    net = ring()
    pp.create_switch(net, 0, 3, "l", closed=False)
    net.line.loc[1, "parallel"] = 2
    pp.create_ext_grid(net, 3, vm_pu=1.01, va_degree=-1, slack_weight=2)
    pp.create_gen(net, 2, 15, 1.015, min_q_mvar=-6, max_q_mvar=6, controllable=False, slack_weight=0.5)
    pp.create_sgen(net, 1, 12, 2)
    table = pf.contingencies(net, outages="all", **options).set_index("id")
    assert {"line:0", "line:1", "line:2", "gen:0", "sgen:0"} <= set(table.index)
    for label in ["line:1", "gen:0", "sgen:0"] + ["line:0", "line:2"] * (not options):  # runpp shares in one island
        lost, (kind, index) = copy.deepcopy(net), label.split(":")
        column, value = ("parallel", 1) if label == "line:1" else ("in_service", False)
        lost[kind].loc[int(index), column] = value
        assert_as_runpp(table.loc[label], lost, **options)


def test_the_part_that_keeps_its_supply_has_a_power_flow():
    net = ring()
    near, far = pp.create_buses(net, 2, 110)
    line(net, 2, near), line(net, near, far)
    pp.create_load(net, near, 12), pp.create_sgen(net, near, 15)
    pp.create_load(net, far, 7, controllable=True, min_p_mw=0, max_p_mw=9, min_q_mvar=0, max_q_mvar=0)
    table = pf.contingencies(net, outages=["line:4", "line:5", ("line:0", "line:1")])
    assert (table.status.tolist(), table.cut_off_mw.tolist()) == (3 * ["splits"], pytest.approx([19, 7, 30]))
    for row, lines in zip(table.itertuples(), ([4], [5], [0, 1]), strict=True):
        lost = copy.deepcopy(net)
        lost.line.loc[lines, "in_service"] = False
        assert_as_runpp(row, lost)


def test_the_table_says_what_was_checked():
    net = ring()
    line(net, 2, pp.create_bus(net, 110))
    line(net, 0, 2, in_service=False)
    said = pf.contingencies(net, outages=["branches", "line:5"]).attrs
    assert (said["outages_checked"], said["unrated_branches"], said["slack_units"]) == (4, 1, ["ext_grid:0"])
    assert said["outages_passed_over"] == {"line:4": "it splits the grid as given", "line:5": "already out of service"}
    net.line.loc[0, "max_loading_percent"] = 20
    assert pf.contingencies(net).attrs["notes"][0] == "Beyond their limits even without an outage: line:0."
    with pytest.warns(UserWarning, match="no outage to check"):
        assert pf.violations(two_buses(max_loading_percent=100)).empty
    with pytest.warns(UserWarning, match="No branch has a rating"):
        pf.contingencies(ring(max_loading_percent=np.nan))
    with pytest.raises(pf.InputError, match="only to a pandapower net"):
        pf.contingencies(meshed_case(), voltage_depend_loads=False)


def test_a_plan_is_analysed_by_its_own_rules():
    grid = meshed_case()
    grid["gen"][1:, 3] = 10
    plan = pf.OPF(grid).solve()
    usual = pf.contingencies(grid, plan, "all", enforce_q_limits=True, slack="shared").vm_min_pu
    secured = attrs.evolve(plan, slack="shared", enforce_q_limits=True)
    assert pf.contingencies(grid, secured, "all").vm_min_pu.equals(usual)
    held = pf.contingencies(grid, secured, "all", enforce_q_limits=False).vm_min_pu
    assert (held - usual).max() > 0.005
    assert (held - pf.contingencies(grid, attrs.evolve(plan, units_off=[2, 3]), "all").vm_min_pu).max() > 0.005


def test_one_state_of_several():
    grid = meshed_case()
    day, night = pf.OPF(grid).solve(), pf.OPF(grid, objective="losses").solve()
    both = attrs.evolve(day, states={"night": StateTables(night.bus, night.gen, night.branch)})
    row = pf.contingencies(grid, both, [6], state="night").iloc[0]
    assert row.loading_percent / 100 == pytest.approx(after(grid, night, 6)[0].max())
    assert row.loading_percent < 0.9 * pf.contingencies(grid, both, [6]).loading_percent[0]


def test_the_command_sets_a_plan_beside_the_grid_as_given(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    grid = meshed_case()
    grid["gen"][:, 1] = grid["gen"][:, 8] / 2  # as in PGLib
    path, given = str(as_file(tmp_path, grid)), pf.OPF(grid).solve()
    flags = "--workers", "1", "--violations"
    assert main(["ots", path, "-f", "ac", "--max-open", "1", "-o", "plan.json", *flags, "a.csv"]) == 0
    plan, expected = pf.Solution.load("plan.json"), {}
    for lost in range(1, 9):
        states = after(grid, given, lost), after(grid, plan, lost)
        before, now = (
            (load - 1).clip(0) @ grid["branch"][:, 5] + 1e3 * (vm - 1.1).clip(0).sum() for load, vm in states
        )
        changed = "cleared" if now < 0.01 else "new" if before < 0.01 else "better" if now < before else "worse"
        expected[lost] = changed if max(before, now) > 0.01 else None
    capsys.readouterr()
    assert main(["contingencies", path, "--plan", "plan.json", "--json", "-v", *flags, "b.csv"]) == 0
    printed = capsys.readouterr()
    found = json.loads(printed.out)
    assert {row["id"]: row["change"] for row in found["outages"]} == expected
    assert len(set(expected.values())) > 2
    assert (found["as_given"], found["outages_passed_over"][0]["id"]) == ("opf", 9)
    assert "Analysing 8 outages" in printed.err
    assert pd.read_csv("a.csv").value.tolist() == pytest.approx(pd.read_csv("b.csv").value.tolist())
    assert main(["contingencies", path, "--plan", "plan.json"]) == 0
    assert f"{list(expected.values()).count('worse')} worse" in capsys.readouterr().out
