"""Files of outages with events that are not modelled, and files that are too long."""

import json

import pytest
from grids import triangle
from raw_files import bus, line, raw

import powerforms as pf
from powerforms.formats import con_files, json_outages, outage_lists, outage_tables
from powerforms.formats.outage_lists import read_outages
from powerforms.network.outage_list import outages_in

FIRST = "CONTINGENCY first\nOPEN LINE FROM BUS 1 TO BUS 2\nEND\n"


def saved(folder, text, name="list.con"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize(
    ("event", "reason"),
    [
        ("INCREASE BUS 3 LOAD BY 20 PERCENT", "a change of load"),
        ("REMOVE LOAD 1 FROM BUS 3", "the loss of a fixed load"),
        ("remove swshunt from bus 3", "the loss of a shunt"),
        ("BLOCK TWOTERMDC 'LINK'", "the blocking of a DC line"),
        ("CLOSE BRANCH FROM BUS 1 TO BUS 3", "putting an element into service"),
        ("REMOVE UNIT 1 FROM BUS 2 DISPATCH\nBUS 1 100\nEND", "a dispatch of its own"),
    ],
)
def test_an_event_that_is_not_modelled_skips_only_its_contingency(tmp_path, event, reason):
    odd = f"CONTINGENCY odd\n{event}\nOPEN LINE FROM BUS 2 TO BUS 3\nEND\n"
    listed = read_outages(saved(tmp_path, odd + FIRST))
    assert [outage.name for outage in listed] == ["first"]
    assert reason in dict(listed.skipped)["odd"]
    assert any(reason in note and note.endswith(": odd.") for note in listed.notes)
    with pytest.raises(pf.InputError, match=f"no outage that can be checked.*{reason}.*odd"):
        read_outages(saved(tmp_path, odd))


def test_an_outage_analysis_names_the_contingencies_that_it_skips(tmp_path):
    records = [
        {"id": "line", "elements": [{"id": "1", "type": "LINE"}]},
        {"id": "town", "elements": [{"id": "2", "type": "LINE"}, {"id": "L", "type": "LOAD"}]},
        {"id": "end", "elements": [{"id": "3", "type": "LINE", "voltageLevelId": "VL"}]},
    ]
    path = saved(tmp_path, json.dumps({"type": "default", "contingencies": records}), "list.json")
    table = pf.contingencies(triangle(), outages=path, workers=1, progress=False)
    said = " ".join(table.attrs["notes"])
    assert table.id.tolist() == ["line"]
    assert "fixed load is not modelled: town" in said and "one end is not modelled: end" in said


def test_ties_and_blocks_that_are_not_followed(tmp_path):
    text = "SINGLE TIE FROM SUBSYSTEM 'N'\nSKIP\n1 TO 2 CKT 1\nEND\nDEFAULT DISPATCH UP\nBUS 1 1.0\nEND\n" + FIRST
    listed = read_outages(saved(tmp_path, text))
    assert (listed[0], len(listed)) == ("branches", 2)
    assert all(words in " ".join(listed.notes) for words in ("its ties", "line 2: SKIP", "line 5: DEFAULT DISPATCH"))
    with pytest.raises(pf.InputError, match="line 1: its SKIP block has no END"):
        read_outages(saved(tmp_path, "SKIP\n" + FIRST))


def test_a_multi_section_line_is_lost_with_all_its_sections(tmp_path):
    ends = (1, 2), (1, 3), (2, 7), (7, 8), (8, 3)
    buses = [bus(1, 3), bus(2, 2), bus(3), bus(7), bus(8)]
    grid = pf.load(raw(tmp_path, bus=buses, acline=[line(*pair) for pair in ends], msline=["2,3,'&2',1,7,8"]))
    listed = read_outages(saved(tmp_path, "CONTINGENCY long\nTRIP LINE FROM BUS 3 TO BUS 2 CIRCUIT '&2'\nEND\n"))
    ((outage,), _) = outages_in(grid, listed)
    assert list(grid.branches.id[list(outage.branches)]) == ["L-2-7-1", "L-7-8-1", "L-8-3-1"]
    assert list(grid.buses.id[list(outage.buses)]) == ["B7", "B8"]
    assert len(outages_in(grid, "branches")[0]) == len(ends)
    with pytest.raises(pf.InputError, match="no branch L-2-3-&2"):
        grid.without(["L-2-3-&2"])


@pytest.mark.parametrize(
    ("module", "limit", "name", "text", "words"),
    [
        (con_files, "MOST_OUTAGES", "a.con", 4 * FIRST + "never read", "more outages"),
        (con_files, "_MOST_LINES", "a.con", "never read" + 4 * "\n", "more lines"),
        (con_files, "_LONGEST_LINE", "a.con", FIRST, "line 1: longer"),
        (json_outages, "_MOST_VALUES", "a.json", "[1, 2, 3, 4, never read", "more values"),
        (json_outages, "MOST_OUTAGES", "a.json", "[1, 2, 3, 4]", "more outages"),
        (outage_lists, "_MOST_ELEMENTS", "a.json", '{"a": [1, 2], "b": [3, 4]}', "more elements"),
        (outage_lists, "_MOST_BYTES", "a.csv", "1\n2\n", "larger"),
        (outage_lists, "MOST_OUTAGES", "a.m", 4 * "never read;\n", "more rows"),
        (outage_tables, "MOST_OUTAGES", "a.csv", "1,2,3,4", "more entries"),
        (outage_tables, "MAX_CELLS", "a.csv", "id,remark\n1\n2\n", "more cells"),
    ],
)
def test_a_list_beyond_a_limit_is_refused(tmp_path, monkeypatch, module, limit, name, text, words):
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(pf.InputError, match=f"{words}.* than the limit"):
        read_outages(saved(tmp_path, text, name))
