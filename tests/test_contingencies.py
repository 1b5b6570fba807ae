import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from grids import RING, as_file, case
from outage_flows import after, meshed_case
from pandapower.contingency import run_contingency

import powerforms as pf
from powerforms.cli.main import main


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
    assert pf.contingencies(grid).status.tolist() == 2 * ["diverged"]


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
    assert "saving" in run("actions", "--max-open", "1", "--security", "meshed", "--gap", "0.1", "--plot", "b.png")
    assert all((tmp_path / name).stat().st_size > 100 for name in ("a.csv", "a.png", "b.png"))
