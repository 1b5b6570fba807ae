"""Notes and their codes."""

import copy
import json
import pickle
from pathlib import Path

import attrs
from grids import case

import powerforms as pf
from powerforms import compat
from powerforms.basics.notes import Note, with_code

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
