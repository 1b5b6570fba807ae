"""What users may rely on: stored results, public names, the examples, and the code in the manual."""

import json
import re
import runpy
from pathlib import Path

import attrs
import pandas as pd
import pytest
from grids import DATA, RELAXATIONS, RING, name_of, pglib

import powerforms as pf

ROOT = Path(__file__).parents[1]
PAGES = ("extending", "python", "pandapower", "security")
RELEASED = {path.read_bytes() for path in (ROOT / "tests" / "released").glob("*.py")}  # those run in test_released.py
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if path.read_bytes() not in RELEASED]


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def test_a_stored_resume_file_opens(tmp_path):
    (tmp_path / "cells.json").write_bytes((DATA / "resume-1.json").read_bytes())
    assert pf.compare(RING, [pf.OPF], [pf.DC()], resume=tmp_path / "cells.json", workers=1).status[0] == "optimal"
    assert (
        json.loads((DATA / "resume-1.json").read_text())["cells"].items()
        <= json.loads((tmp_path / "cells.json").read_text())["cells"].items()
    )


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.DC(), pf.SOC()], ids=name_of)
def test_a_result_survives_saving(tmp_path, formulation):
    solution = pf.OTS(RING, formulation).solve(workers=1)
    solution.save(tmp_path / "result.json")
    again = pf.Solution.load(tmp_path / "result.json")
    assert repr(again) == repr(solution)
    for name in ("bus", "gen", "branch"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(solution, name))


@pytest.mark.parametrize("content", ['{"format": 2}', '{"format": 1}', "[]", "{"])
def test_other_json_is_refused(tmp_path, content):
    (tmp_path / "result.json").write_text(content)
    with pytest.raises(pf.InputError, match="not a powerforms result"):
        pf.Solution.load(tmp_path / "result.json")


def test_a_name_is_text_in_a_notebook():
    page = attrs.evolve(pf.OPF(RING).solve(), case="<script>")._repr_html_()
    assert "&lt;script&gt;" in page
    assert "Objective" in page


def test_the_public_names():
    promised = """ACPolar Bounds CAP DC Formulation InputError Model Network OPF OTS Problem QC QCCycles QCExtremePoint
    QCRecursiveMcCormick SDP SOC Solution apply_plan certify check_formulation compare diagnose export_matpower load
    plot_gaps plot_grid plot_history plot_load_sweep runopp runots sweep_load tighten write_table"""
    promised += """ ACRectangular LPAC Lifted SOCBranchFlow contingencies plot_actions plot_contingencies rundcopp
    sweep_actions TNEP export"""
    assert set(pf.__all__) >= set(promised.split())
    assert all(callable(getattr(pf, name)) for name in pf.__all__)


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_examples_run_on_the_public_interface(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [str(path)])
    text = path.read_text(encoding="utf-8")
    assert "from powerforms" not in text
    assert not re.search(r"\._[a-z]", text)
    runpy.run_path(str(path), run_name="__main__")
    out = capsys.readouterr().out
    assert out
    assert "NaN" not in out
    assert "not a valid" not in out


@pytest.mark.parametrize("problem", [pf.OPF, pf.OTS])
def test_the_new_relaxation_tightens_a_bound(problem):
    plain, new = (
        problem(pglib("case3_lmbd__api"), kind()).solve().lower_bound
        for kind in (pf.SOC, example("new_relaxation")["CurrentCap"])
    )
    assert plain + 1 < new <= problem(pglib("case3_lmbd__api")).solve(workers=1).objective
    assert len((ROOT / "examples" / "new_relaxation.py").read_text(encoding="utf-8").splitlines()) < 30


def test_combined_strengthenings_beat_both():
    kinds = pf.QCCycles, pf.SDP, example("combine")["CyclesAndSDP"]
    *parts, both = (pf.OPF(pglib("case3_lmbd__sad"), kind()).solve().lower_bound for kind in kinds)
    assert max(parts) + 1 < both <= 5959.32


def test_the_new_problem_works_with_every_formulation():
    shedding, network = example("load_shedding")["LoadShedding"], pglib("case5_pjm").with_load(1.6)
    certified = pf.certify(shedding, network, gap=0.01, workers=1)
    assert certified.status == "optimal"
    assert shedding(network, pf.DC()).solve().objective >= 70  # 1600 MW of load, 1530 MW of generation
    for formulation in RELAXATIONS:
        assert 70 <= shedding(network, formulation).solve().lower_bound <= certified.objective + 1e-6


@pytest.mark.parametrize("page", ["README.md", *(f"docs/{name}.md" for name in PAGES)])
def test_the_code_in_the_manual_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    exec("\n".join(blocks), {"__name__": "__main__"})
    assert capsys.readouterr().out
