"""With "all", a result names each tap changer, shunt and bus that is left out, and gives the reason."""

import attrs
import numpy as np
from grids import case, triangle

import powerforms as pf
from powerforms.network.left_out import left_out_notes
from powerforms.network.stations import split_notes


def test_taps_and_shunts_that_cannot_move_are_named():
    grid = case([0, 50, 20], [(1, 200, 10)], [(1, 2, 0.1, 0, 30), (2, 3, 0.1, 0, 30), *[(1, 3, 0.1, 0, 30)] * 2])
    grid["branch"][:, 8], grid["branch"][3, 10], grid["bus"][1, 5] = 1.02, 0, 5
    grid["branch_oltc_pst"] = np.array([[0.9, 1, 0, 0], [1.02, 1.02, 0, 0], *[[0.9, 1.1, 0, 0]] * 2])
    notes = pf.OPF(grid, taps="all", shunts="all").solve().notes
    taps, shunts = "The taps of these branches stay as they are", "These shunts stay as they are"
    assert f"{taps}: 2. The reason is that its row in branch_oltc_pst leaves it no range." in notes
    assert f"{taps}: 4. The reason is that it is out of service." in notes
    assert f"{shunts}: 2. The reason is that a MATPOWER case gives its shunts no steps." in notes
    assert any("outside its range" in note and note.endswith(": 1.") for note in notes)
    assert not any("stay as they are" in note for note in pf.OPF(grid, taps=[1]).solve().notes)


def test_buses_that_cannot_be_split_are_named():
    grid = triangle()
    grid["branch"] = np.vstack([grid["branch"]] * 2)
    assert split_notes(pf.load(grid)) == []
    grid["bus"][2, 1] = 3
    network = pf.load(grid)
    assert split_notes(attrs.evolve(network, branches=network.branches.rows(np.arange(1, 6)))) == [
        "These buses cannot be split: 1, 2. The reason for each is that it has fewer than four branches.",
        "These buses cannot be split: 3. The reason is that it is one of several buses whose angle is fixed.",
    ]


def test_long_lists_are_cut_and_counted():
    reasons = dict.fromkeys(range(100), "it is broken") | {100 + at: f"it has fault {at}" for at in range(12)}
    notes = left_out_notes("These stay", "taps", reasons)
    assert len(notes) == 11
    assert notes[0].endswith("38, 39 and 60 more. The reason for each is that it is broken.")
    assert notes[-1] == "These stay: 109, 110, 111. Their reasons differ; name one in taps to learn it."
