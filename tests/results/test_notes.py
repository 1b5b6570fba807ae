"""Notes and their codes."""

import ast
import copy
import json
import pickle
from pathlib import Path

import attrs
import numpy as np
import pytest
from grids import as_file, case, triangle

import powerforms as pf
from powerforms import compat
from powerforms.basics.notes import CODES, Note, with_code
from powerforms.cli.main import main

THIRD = Path(__file__).parents[1] / "data" / "third"


def test_a_note_keeps_its_code_when_it_is_pickled_or_copied():
    note = Note("The time limit ran out.", "out_of_time")
    for twin in (pickle.loads(pickle.dumps(note)), copy.deepcopy(note)):
        assert (twin, twin.code) == ("The time limit ran out.", "out_of_time")


def test_the_codes_are_saved_beside_the_notes(tmp_path):
    lines = [(1, 2, 0.08, 400, 360), (2, 3, 0.12, 400, 360), (1, 3, 0.1, 400, 360), (3, 4, 0.1, 400, 360)]
    with_a_stub = case([0, 70, 30, 5], [(1, 250, 12), (3, 250, 35)], lines)
    result = pf.OPF(with_a_stub, security="strict").solve(workers=1)
    assert with_code(result.notes, "contingencies_skipped") == [
        "Skipped 1 contingency because it splits the grid as given: 4."
    ]
    result = attrs.evolve(result, notes=[*result.notes, "A plain string.", Note("From a later release.", "new_code")])
    result.save(tmp_path / "plan.json")
    stored = json.loads((tmp_path / "plan.json").read_text())
    assert stored["notes"] == result.notes
    assert stored["note_codes"][-2:] == ["other", "new_code"]
    assert [note.code for note in pf.Solution.load(tmp_path / "plan.json").notes] == stored["note_codes"]


def test_released_notes_are_recognised_by_their_text(tmp_path):
    assert pf.Solution.load(THIRD / "steps.json").note_codes[-2:] == ["steps", "steps"]
    assert "contingencies_checked" in pf.Solution.load(THIRD / "best-effort.json").note_codes
    assert compat.code_of_released_note("Passed over 1 outage (it splits the grid as given): 11.").endswith("skipped")
    assert compat.code_of_released_note("Passed over fields that play no part in an optimal power flow: x.") == "other"
    day = json.loads((THIRD / "battery.json").read_text())
    day["notes"].append("The steps are taken in the period 0, and their objective is for an hour of it alone.")
    (tmp_path / "day.json").write_text(json.dumps(day))
    assert pf.Solution.load(tmp_path / "day.json").steps_state == "0"


def test_the_source_uses_exactly_the_documented_codes():
    used = {"other"}
    for path in Path(pf.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        if "basics.notes" not in text:
            continue
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Call) and getattr(node.func, "id", None) in ("Note", "as_notes"):
                used |= {code.value for code in node.args[1:] if isinstance(code, ast.Constant)}
    assert used == set(CODES)
    assert set(compat._RELEASED_NOTES) <= used
    with pytest.raises(ValueError, match="not the code of a note"):
        with_code([], "out_of_tmie")


def test_each_front_end_gives_its_own_advice(tmp_path, capsys):
    grid = triangle()
    grid["branch"] = np.vstack([grid["branch"], grid["branch"][0]])
    grid["branch"][-1, 10] = 0  # out of service
    result = pf.OTS(grid, pf.DC()).solve()
    (note,) = with_code(result.notes, "out_of_service")
    assert "closable" not in note
    assert 'closable="all"' in repr(result)
    assert "--" not in repr(result)
    assert main(["ots", str(as_file(tmp_path, grid)), "-f", "dc"]) == 0
    assert f"{note} Add --closable all" in capsys.readouterr().out
