import csv
import json
import os

import matplotlib.image
import pandas as pd
import pytest
from grids import RING, pglib
from nets import everything

import powerforms as pf


class Broken(pf.SOC):
    def constraint_voltage(self, model, z):
        raise ZeroDivisionError("my mistake")


class Crashing(pf.SOC):
    def constraint_voltage(self, model, z):
        os._exit(1)


def test_rows_hold_what_single_solves_give():
    table = pf.compare(RING, [pf.OPF, pf.OTS], [pf.SDP(), pf.DC()], workers=1).set_index(["problem", "formulation"])
    plan, relaxed = pf.OTS(RING).solve(workers=1), pf.OTS(RING, pf.SDP()).solve()
    row = table.loc["OTS", "SDP"]
    assert len(table) == 4
    assert row.best_plan == pytest.approx(plan.objective, rel=1e-6)
    assert row.gap == pytest.approx(1 - relaxed.lower_bound / plan.objective, abs=2e-4)
    assert row.saving == pytest.approx(table.objective["OPF", "SDP"] - relaxed.objective, rel=1e-3)
    assert row.lines_opened == 1
    assert row.variables > table.variables["OPF", "SDP"]
    assert pd.isna(table.gap["OTS", "DC"])


def test_a_failed_cell_is_a_row_with_its_reason():
    table = pf.compare([RING, "missing.m"], [pf.OPF], [Broken(), Crashing(), pf.SOC()], workers=2)
    assert table.status.tolist() == ["failed", "failed", "optimal", "failed", "failed", "failed"]
    assert table.reason[0] == "ZeroDivisionError: my mistake"
    assert "TerminatedWorker" in table.reason[1]
    assert "missing.m" in table.reason[3]
    assert "reactive" in pf.compare(RING, [pf.CAP], [pf.DC()], workers=1).reason[0]


def test_finished_cells_are_resumed_and_stale_ones_are_not(tmp_path):
    path = tmp_path / "cells.json"
    pf.compare(RING, [pf.OPF], [pf.SOC()], resume=path, workers=1)
    content = json.loads(path.read_text())
    for row in content["cells"].values():
        row["seconds"] = 1234
    path.write_text(json.dumps(content))
    networks = [RING, pf.load(RING).with_load(0.9)]
    table = pf.compare(networks, [pf.OPF], [pf.SOC(), pf.SOC(lifted_cuts=False)], resume=path, workers=1)
    assert (table.seconds == 1234).tolist() == [True, False, False, False]
    path.write_text("my notes")
    with pytest.raises(pf.InputError, match="not a resume file"):
        pf.compare(RING, resume=path)
    assert path.read_text() == "my notes"


def test_a_sweep_over_load(tmp_path):
    table = pf.sweep_load(RING, [0.2, 1, 9], workers=1)
    assert table.open_branches.tolist()[1:] == ["5", ""]
    assert table.saving[0] < 1e-3 * table.saving[1]
    assert table.status.tolist() == ["optimal", "optimal", "infeasible"]
    assert table.saving[1] == pytest.approx(pf.OTS(RING).solve(workers=1).saving, rel=1e-5)
    saving = pf.plot_load_sweep(table, tmp_path / "sweep.png").axes[0].lines[0].get_ydata()
    assert saving[1] == pytest.approx(100 * table.saving[1] / table.all_closed[1])


def test_names_stay_text(tmp_path):
    names = ["=SUM(A1)", "@x", "a|b <i>*c*</i> [d](e)", "50%_of\\input{x}$", "two\nlines\x1b[2J"]
    table = pd.DataFrame({"case": names, "saving": -1.5})
    for ending in ("csv", "md", "tex"):
        pf.write_table(table, tmp_path / f"out.{ending}")
    with (tmp_path / "out.csv").open() as file:
        assert list(csv.reader(file))[1:3] == [["'=SUM(A1)", "-1.5"], ["'@x", "-1.5"]]
    markdown, latex = ((tmp_path / f"out.{ending}").read_text() for ending in ("md", "tex"))
    assert r"a\|b \<i\>\*c\*\</i\> \[d\](e)" in markdown
    assert len(markdown.splitlines()) == 7
    assert r"50\%\_of\textbackslash{}input\{x\}\$" in latex
    assert "\x1b" not in markdown + latex
    with pytest.raises(pf.InputError, match=r"\.csv"):
        pf.write_table(table, tmp_path / "out.xls")


def test_the_gap_plot_has_a_bar_for_each_row(tmp_path):
    table = pd.DataFrame(
        {"case": "$a_{", "problem": "OPF", "formulation": ["SOC", "DC", "_Mine"], "gap": [0.2, None, 0.05]}
    )
    figure = pf.plot_gaps(table, tmp_path / "gaps.png")
    assert [bar.get_width() for bar in figure.axes[0].patches] == pytest.approx([20, 0, 5])
    assert matplotlib.image.imread(tmp_path / "gaps.png").std() > 0.05


def test_the_grid_plot_marks_opened_lines_at_the_nets_coordinates(tmp_path):
    net = everything()
    net.bus["geo"] = [json.dumps({"type": "Point", "coordinates": [index, index % 5]}) for index in net.bus.index]
    plan = pf.OTS(net, max_open=1).solve(workers=1, work_limit=0.3)
    before, after = pf.plot_grid(net, plan, tmp_path / "grid.svg").axes[:2]
    opened = {item.get_label(): item for item in after.collections}["Opened"]
    assert opened.get_segments()[0][[0, 2]].tolist() == [[7, 2], [12, 2]]
    assert "Opened" not in [item.get_label() for item in before.collections]
    with pytest.raises(pf.InputError, match="no point"):
        pf.plot_grid(pglib("case5_pjm"), plan, tmp_path / "other.png")


def test_the_history_plot_ends_at_the_result(tmp_path):
    solution = pf.certify(pf.OTS, RING, workers=1)
    plan, bound = pf.plot_history(solution, tmp_path / "run.pdf").axes[0].lines
    assert (plan.get_ydata()[-1], bound.get_ydata()[-1]) == (solution.objective, solution.lower_bound)
