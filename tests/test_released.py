"""Programs and files from a release keep working. Nothing under `released/` or `data/` is ever edited."""

import functools
import json
import runpy
from pathlib import Path

import pytest
from grids import DATA, RING

import powerforms as pf


@pytest.mark.parametrize("path", sorted((Path(__file__).parent / "released").glob("*.py")), ids=lambda path: path.stem)
def test_a_released_program_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    out = capsys.readouterr().out
    assert out
    assert not any(words in out for words in ("not a valid", "failed", "unknown"))


@pytest.mark.parametrize("path", sorted(DATA.glob("format-1-*.json")), ids=lambda path: path.stem)
def test_stored_results_open_whole(path):
    stored, opened = json.loads(path.read_text()), pf.Solution.load(path)
    assert {key: opened.to_dict()[key] for key in stored} == stored
    assert stored["case"] in repr(opened)


def test_stored_cells_are_not_solved_again(tmp_path):
    stored = (DATA / "resume-1-problems.json").read_text()
    (tmp_path / "cells.json").write_text(stored)
    problems, formulations = [pf.OPF, functools.partial(pf.OTS, max_open=1), pf.CAP], [pf.SOC(), pf.QCExtremePoint()]
    table = pf.compare(RING, problems, formulations, resume=tmp_path / "cells.json", workers=1, time_limit=5)
    assert set(table.seconds) <= {cell["seconds"] for cell in json.loads(stored)["cells"].values()}
    assert (tmp_path / "cells.json").read_text() == stored
