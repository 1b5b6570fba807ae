"""Lists of outages and of costs: what they name, and the files that they come in."""

import json
import pickle
import re
import zipfile

import numpy as np
import openpyxl
import pandapower as pp
import pytest
from grids import as_file, case, triangle
from nets import everything, line

import powerforms as pf
from powerforms.formats import spreadsheet
from powerforms.formats.cost_lists import read_costs
from powerforms.formats.outage_lists import read_outages
from powerforms.network.contingency import notes_of
from powerforms.network.outage_list import outages_in


def square():
    """Branch 3 and unit 2 are out of service. Branches 1, 3 and 6 are parallel, and units 2, 3 and 4 share a bus."""
    ends = [(1, 2), (2, 3), (2, 1), (3, 4), (4, 1), (2, 1), (1, 3)]
    units = [(1, 200, 10), (3, 50, 20), (3, 60, 30), (3, 0, 0)]
    grid = case([0, 40, 30, 20], units, [(*pair, 0.1, 200, 360) for pair in ends])
    grid["branch"][2, 10] = grid["gen"][1, 7] = 0
    grid["gen_name"] = ["Hydro", "Old coal", "Gas", "Condenser"]
    return grid


@pytest.fixture(scope="module")
def grid():
    return pf.load(square())


@pytest.fixture(scope="module")
def net():
    net = everything()
    net.line["name"] = net.line.index.map({9: "North", 2: "Süd 1", 4: "Twin", 6: "Twin", 13: "Line 9"})
    net.gen["name"] = ["Gas", "Mill"]
    return pf.load(net)


def lost(network, asked):
    """By outage: the ids of its branches, generators, fixed units and buses."""
    outages, _ = outages_in(network, read_outages(asked))
    return {
        each.id: [
            *network.branches.id[list(each.branches)],
            *(f"G {label}" for label in network.generators.id[list(each.generators)]),
            *each.fixed_units,
            *(f"B {label}" for label in network.buses.id[list(each.buses)]),
        ]
        for each in outages
    }


def saved(folder, content, name="list.csv"):
    (folder / name).write_text(content, encoding="utf-8")
    return folder / name


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_the_three_words(grid):
    assert list(lost(grid, None)) == list(lost(grid, "branches")) == [1, 2, 4, 5, 6, 7]
    assert lost(grid, "generators") == {"gen:1": ["G 1"], "gen:3": ["G 3"]}
    assert (
        list(lost(grid, "all")) == list(lost(grid, ["generators", "branches"])) == [1, 2, 4, 5, 6, 7, "gen:1", "gen:3"]
    )


def test_groups_are_lost_together_and_what_is_out_is_passed_over(grid):
    asked = [(4, "Gas"), "Line 7", 3, "generator 2", "5+6", pf.Contingency("storm", [3, 1]), "bus 4"]
    assert lost(grid, asked) == {
        7: [7],
        "bus:4": [4, 5, "B 4"],
        "5+6": [5, 6],
        "4+gen:3": [4, "G 3"],
        "storm": [1],
    }
    reasons = outages_in(grid, read_outages(asked))[1]
    assert {*reasons} == {3, "gen:2"}
    assert all("out of service" in reason for reason in reasons.values())
    assert lost(grid, {"tower": (1, 6), "one": 2}) == {"tower": [1, 6], "one": [2]}


@pytest.mark.parametrize(
    "asked", [None, "all", [7, "3", 3.0, np.int64(12)], [{2, 1}, "x"], {"a": [1, "gen:2"]}, pf.Contingency("a", 1)]
)
def test_what_is_read_serves_as_a_key(asked):
    value = read_outages(asked)
    assert repr(read_outages(value)) == repr(pickle.loads(pickle.dumps(value))) == repr(value)
    assert hash(value) == hash(read_outages(asked))


def test_plain_ids_keep_the_text_that_stored_keys_hold(tmp_path):
    assert repr(read_outages([7, "3", 12])) == repr(read_outages(saved(tmp_path, "id\n7\n3\n12\n"))) == "(12, 3, 7)"


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        ([99], "no branch 99.*look like 1 or gen:1"),
        (["-1"], "no branch -1"),
        ({"a": []}, "outage a must hold"),
        ({"a": [1, 99]}, "outage a: .*99"),
        ([1, pf.Contingency(1, [2])], "two different outages are called 1"),
        ([[(1, 2)]], "one or more ids"),
        ("generator", "nor one of branches, generators, all"),
        (4, "a list or dict"),
    ],
)
def test_bad_outages(grid, asked, words):
    with pytest.raises(pf.InputError, match=words):
        lost(grid, asked)


def test_what_an_outage_takes_from_a_pandapower_net(net):
    outages, reasons = outages_in(net, "all")
    by_id = {outage.id: outage for outage in outages}
    assert {label for label in by_id if "line" in label} == {f"line:{index}" for index in (9, 2, 4, 6, 1, 11, 13)}
    assert {label for label in by_id if not by_id[label].branches} == {
        "gen:4",
        "gen:1",
        "sgen:0",
        "sgen:1",
        "storage:0",
    }
    assert (by_id["line:1"].shares, by_id["line:2"].shares) == ((0.5,), (1.0,))
    *windings, star = lost(net, None)["trafo3w:0"]
    assert windings == ["trafo3w:0:hv", "trafo3w:0:mv", "trafo3w:0:lv"]
    assert star.startswith("B inner node")
    assert list(reasons) == ["dcline:0"]
    assert net.given.fixed_units["sgen:1"] == ("bus:30", pytest.approx((1.6 + 0.4j) / 10))
    assert lost(net, ["trafo3w:0:lv", "dcline 0", "ext_grid:5", ("sgen:1", "bus:30")]) == {
        "trafo3w:0:lv": ["trafo3w:0:lv"],
        "ext_grid:5": ["G ext_grid:5"],
        "dcline:0": ["G dcline:0:from", "G dcline:0:to"],
        "sgen:1+bus:30": ["trafo3w:0:lv", "B bus:30"],
    }
    assert list(lost(net, {"line": {"index": [2, 0]}, "trafo": {"index": np.array([0])}})) == ["line:2", "trafo:0"]


def test_what_is_not_modelled_is_passed_over_by_name(net):
    asked = ["line:0", "switch:1", "xward:0", "load:0", "bus:5", ("line:2", "switch:1")]
    outages, reasons = outages_in(net, read_outages(asked))
    assert not outages
    words = "out of service", "switch between", "equivalent", "load", "switches join", "(switch:1)"
    assert all(word in reasons["+".join(np.atleast_1d(label))] for label, word in zip(asked, words, strict=True))


def test_names_and_loose_ids(net):
    for label in ("Süd 1", "süd1", "Line 2", "LINE:2", "line: 2", "line_02", "branch 2"):
        assert list(lost(net, [label])) == ["line:2"]
    assert list(lost(net, ["Line 9", "Transformer 0", "mill"])) == ["line:13", "trafo:0", "gen:1"]
    for label, words in (("Twin", "line:4, line:6"), ("line 9", "line:9, line:13"), (2, "look like line:9")):
        with pytest.raises(pf.InputError, match=words):
            lost(net, [label])


@pytest.mark.parametrize(
    ("text", "ids", "words"),
    [
        ("No.,Branch\n1,4\n2,7\n", [4, 7], "2 outages.*column 'Branch'"),
        ("Contingency;Branch\n1;4\n2;7\n", [4, 7], "column 'Branch'"),
        ("#,id\n1,4\n2,7\n", [4, 7], "column 'id'"),
        ("# id,name\n4,a\n# 5,b\n7,c\n", [4, 7], "comment: line 3"),
        ("Study,2030\nid,name,from_bus\n,,-\n4,North,2\n7,River,4\n", [4, 7], "total: 'Study 2030'"),
        ("Winter list\n4\n7\n7\n", [4, 7], "2 outages and 1 repeat"),
        ("No.,Branch\n1,2\n2,4\nTotal,6\n", [2, 4], "total: 'Total 6'"),
        ("Line 4\n7\n", [4, 7], "only column"),
        ("name,kV\nGas,20\nHydro,20\n", ["gen:1", "gen:3"], "column 'name'"),
        ("Generator\n1\n3\n", ["gen:1", "gen:3"], "column 'Generator'"),
        ("type,id\ngen,1\nbranch,1\n", [1, "gen:1"], "columns 'type', 'id'"),
        ("Contingency,Branch\nA,1\nA,6\nB,2\n", ["A", "B"], "lost together"),
        ("id,category\n1,Generators\n4,Branches\n", [4, "gen:1"], "columns 'category', 'id'"),
        ("id,type\n1,G\n4,L\n", [4, "gen:1"], "columns 'type', 'id'"),
        ("# generators\ngen:1\n# lines\n4\n# near bus 3\n7\n", [4, 7, "gen:1"], "only column"),
        ("Line,From,To\n4,4,3\n7,1,3\n", [4, 7], "column 'Line'"),
        ("CTGLabel,Branch\nA,1\nA,6\nB,2\n", ["A", "B"], "lost together"),
        ("From bus,To bus,Ckt\n1,2,3\n4,3,1\n", [4, 6], "'Ckt'"),
    ],
)
def test_outages_are_taken_by_their_head(grid, tmp_path, text, ids, words):
    value = read_outages(saved(tmp_path, text))
    assert list(lost(grid, value)) == ids
    assert re.search(words, notes_of(pickle.loads(pickle.dumps(value)))[0])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("No.,Zweig\n1,4\n2,7\n", "several columns.*id, branch"),
        ("ID,Branch\n1,4\n2,7\n", "'ID' and 'Branch'"),
        ("id,name\n1,Gas\n2,Hydro\n", "line 2: 'Gas' is gen:3"),
        ("Gas\n4\n", "line 1: 'Gas' could be a title"),
        ("id,name\n4,a\n,b\n", "line 3.*empty"),
        ("Contingency,Line\nA,1\n,6\nB,2\n", "line 3: the cell under 'Contingency' is empty"),
        ("id\n4,7\n", "line 2.*more cells"),
        ("branch\n4\ngenerators\n1\n", "line 3.*second list"),
        ("4\n#N/A\n", "#N/A"),
        (
            "From Bus,To Bus,ID\n3,4,1\n1,3,1\n",
            "line 2: branch 1 is at bus 1 and 2, but the row says 3 and 4.*'circuit'",
        ),
        ("ID,From,To,Ckt\n1,1,2,1\n2,4,1,1\n", "line 3: branch 2 is at bus 2 and 3"),
        ("Bus Number,Machine Id\n1,1\n3,1\n", "line 3: gen:1 is at bus 1, but the row says 3"),
        ("Generator outages\n1\n3\n", "line 2: 1 would be a branch, but stands under 'Generator outages'"),
        ("List of busbars\nid\n2\n", "line 3: 2 would be a branch"),
        ("# lines\n4\n# units\n1\n", "line 4: 1 would be a branch"),
    ],
)
def test_a_doubtful_list_of_outages_is_refused(grid, tmp_path, text, words):
    with pytest.raises(pf.InputError, match=words):
        lost(grid, saved(tmp_path, text))


CON = """/PSS(R)E 35
COM what it's for
CONTINGENCY 'TOWER 1'  / both circuits
  OPEN LINE FROM BUS 2 TO BUS 1
  trip branch from bus 1 to bus 2 ckt '3 '
END
contingency GAS
  REMOVE MACHINE 2 FROM BUS 3
end
CONTINGENCY BUSBAR
  DISCONNECT BUS 4
END
END
"""


def test_a_con_file_counts_circuits_and_units_in_the_order_of_their_rows(grid, tmp_path):
    assert lost(grid, saved(tmp_path, CON, "a.con")) == {"TOWER 1": [1, 6], "GAS": ["G 3"], "BUSBAR": [4, 5, "B 4"]}
    whole = saved(tmp_path, "SINGLE BRANCH IN SUBSYSTEM 'GRID'\nSINGLE UNIT IN SUBSYSTEM 'GRID'\n" + CON, "a.txt")
    assert list(lost(grid, whole)) == [*lost(grid, "all"), "TOWER 1", "GAS", "BUSBAR"]
    assert "GRID is taken as the whole grid" in notes_of(read_outages(whole))[1]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("DISCONNECT BUS 4", "DISCONECT BUS 4", "line 11: cannot read 'DISCONECT BUS 4"),
        ("DISCONNECT BUS 4", "REMOVE UNIT FROM BUS 4", "line 11"),
        ("DISCONNECT BUS 4", "", "line 10.*takes nothing"),
        ("COM what", "DOUBLE BRANCH IN SUBSYSTEM A\nCOM", "line 2"),
        ("COM what", "SINGLE BRANCH IN AREA 2\nCOM", "line 2"),
        ("COM what", "SINGLE LINE IN SUBSYSTEM A\nSINGLE UNIT IN SUBSYSTEM B\nCOM", "line 3.*second"),
        ("'3 '", "4", "line 5.*no branch 1-2 circuit 4"),
        ("end\n", "", "line 7.*no END"),
        ("END\nEND\n", "", "line 10.*no END"),
    ],
)
def test_what_a_con_file_says_and_is_not_understood_is_refused_with_its_line(grid, tmp_path, old, new, words):
    with pytest.raises(pf.InputError, match=words):
        lost(grid, saved(tmp_path, CON.replace(old, new), "a.con"))


RAW = """0, 100.0, 33, 0, 0, 60.0


1,'A',230.0,3,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
2,'B',230.0,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
3,'C',110.0,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
4,'D',20.0,1,1,1,1,1.0,0.0,1.1,0.9,1.1,0.9
0
3,'1 ',1,1,1,20.0,5.0,0.0,0.0,0.0,0.0,1,1,0
0
0
1,'G ',20.0,0.0,90.0,-90.0,1.0,0,100.0,0.0,1.0,0.0,0.0,1.0,1,100.0,100.0,0.0,1,1.0
0
1,2,'1 ',0.01,0.1,0.0,100.0,100.0,100.0,0.0,0.0,0.0,0.0,1,1,0.0,1,1.0
2,1,'BL',0.01,0.1,0.0,100.0,100.0,100.0,0.0,0.0,0.0,0.0,1,1,0.0,1,1.0
0
2,3,4,'1 ',1,1,1,0.0,0.0,2,'T',1,1,1.0
0.0,0.1,100.0,0.0,0.12,100.0,0.0,0.14,100.0,1.0,0.0
1.0,0.0,0.0,100.0,100.0,100.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
1.0,0.0,0.0,100.0,100.0,100.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
1.0,0.0,0.0,100.0,100.0,100.0,0,0,1.1,0.9,1.1,0.9,33,0,0.0,0.0,0.0
0
Q
"""


def test_a_con_file_names_the_elements_of_a_raw_file(tmp_path):
    records = {
        "line": "OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT bl",
        "whole": "OPEN BRANCH FROM BUS 4 TO BUS 2 TO BUS 3",
        "winding": "OPEN THREEWINDING AT BUS 4 TO BUS 2 TO BUS 3 CKT 1",
        "unit": "REMOVE UNIT G FROM BUS 1",
        "bus": "DISCONNECT BUS 3",
    }
    text = "".join(f"CONTINGENCY {name}\n{record}\nEND\n" for name, record in records.items())
    found = lost(pf.load(saved(tmp_path, RAW, "a.raw")), saved(tmp_path, text, "a.con"))
    assert {name: "".join(",".join(ids).split()) for name, ids in found.items()} == {
        "line": "L-2-1-BL",
        "whole": "T-2-3-4-1:1,T-2-3-4-1:2,T-2-3-4-1:3,BT-2-3-4-1",
        "winding": "T-2-3-4-1:3",
        "unit": "GB1-GG",
        "bus": "T-2-3-4-1:2,BB3",
    }


def test_pypowsybl_lists(grid, tmp_path):
    def listing(*elements):
        records = [{"id": "both", "elements": [{"id": label, "type": kind} for label, kind in elements]}]
        return saved(tmp_path, json.dumps({"type": "default", "contingencies": records}, indent=1), "a.json")

    assert lost(grid, listing(("1", "LINE"), ("1", "GENERATOR"))) == {"both": [1, "G 1"]}
    with pytest.raises(pf.InputError, match="line 12: town has the unknown type LODE"):
        read_outages(listing(("1", "LINE"), ("town", "LODE")))
    assert lost(grid, saved(tmp_path, '{"tower": [1, 6]}', "a.json")) == {"tower": [1, 6]}
    with pytest.raises(pf.InputError, match="line 2: not JSON"):
        read_outages(saved(tmp_path, '{"tower":\n [1, 6}', "a.json"))


def test_a_change_table_with_units_and_groups(grid, tmp_path):
    def table(*rows):
        return saved(tmp_path, "function t = a\ndefine_constants;\nt = [\n" + ";\n".join(rows) + "];", "a.m")

    branch, unit = "{} 0 CT_TBRCH {} BR_STATUS CT_REP 0".format, "{} 0 CT_TGEN {} GEN_STATUS CT_REP 0".format
    found = lost(grid, table(branch(1, 4), unit(2, 3), branch(3, 7), unit(4, 1), branch(2, 5)))
    assert found == {4: [4], 7: [7], "gen:1": ["G 1"], "gen:3+5": [5, "G 3"]}
    with pytest.raises(pf.InputError, match="line 5: contingency 2"):
        read_outages(table(branch(1, 4), "2 0 CT_TGEN 1 PMAX CT_REP 0"))


def prices(network):
    return (network.costs.polynomial[: len(network.generators), 1] / network.base_mva).tolist()


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("id,MW,EUR/MWh\n1,200,21\n3,60,45\n", "'EUR/MWh'"),
        ("gen,pmax,bid\n1,200,21\n3,60,45\n", "'bid'"),
        ("bus_id,gen_id,startup cost,$/MWh\n1,1,900,21\n3,3,70,45\n", "'$/MWh'"),
        ("Generator;Leistung;Preis\n1;200;21\n3;60;45\n", "'Preis'"),
        ("#,id,price\n1,3,45\n2,1,21\n", "'price'"),
        ("id,A,B\n,MW,EUR/MWh\n1,200,21\n3,60,45\n", "'B [EUR/MWh]'"),
        ("id,Reserve price,cost per MW per hour\n1,5,21\n3,6,45\n", "'cost per MW per hour'"),
        ("price,name\n21,hydro\n45,Gas\n", "'price'"),
        ("Winter\ngen 1,21\nUnit:3,45\n", "2"),
    ],
)
def test_prices_are_taken_by_their_head(grid, tmp_path, text, column):
    priced = pf.load(grid, costs=saved(tmp_path, text))
    assert prices(priced) == [21, 45, 0]
    assert any(note.startswith("Read 2 prices") and f"column {column}" in note for note in priced.notes)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Anlage,a,b\n1,200,21\n", "holds the price: head the columns id, price"),
        ("gen,MW\n1,200\n", "holds the price"),
        ("bus,price\n1,21\n", "holds the id"),
        ("id,ct/kWh\n1,2\n", "per MWh"),
        ("id,Price (k€/MWh)\n1,0.02\n", "whole currency per MWh"),
        ("id,Price [EUR/GWh]\n1,20000\n", "whole currency per MWh"),
        ("Prices in ct/kWh\nid,price\n1,2\n", "line 1: the prices must be per MWh"),
        ("id,price,unit\n1,20,EUR/MWh\n3,2,ct/kWh\n", "line 3: the prices must be per MWh"),
        ("id,Fuel price,Heat rate\n1,3,10\n", "fuel's own price"),
        ("id,cost ($/hr)\n1,400\n", "holds the price"),
        ("id,cost ($/MW-yr)\n1,400\n", "holds the price"),
        ("id,Investment cost,MC\n1,30000,21\n", "holds the price"),
        ("id,Output [MW]\n1,40\n", "holds the price"),
        ("id,bus,price\n1,3,45\n2,1,21\n", "line 2: gen:1 is at bus 1, but the row says 3"),
        ("Hydro,\nGas,45\n", "line 1: 'Hydro' could be a title"),
        ("No.,name,price\n1,Gas,45\n2,Hydro,21\n", "line 2: 'Gas' is gen:3"),
        ("1,21\nHydro,22\n", "two prices"),
        ("Wind,0\n", "Wind; ids look like 1"),
    ],
)
def test_a_doubtful_list_of_prices_is_refused(grid, tmp_path, text, words):
    with pytest.raises(pf.InputError, match=words):
        pf.load(grid, costs=saved(tmp_path, text))


def test_a_price_that_plays_no_part_is_noted(net):
    priced = pf.load(net, costs={"Gas": 7, "sgen 1": 3})
    assert prices(priced)[priced.generators.id.tolist().index("gen:4")] == 7
    assert "play no part: sgen:1" in priced.notes[-1]


def test_workbooks(tmp_path):
    book = workbook(
        tmp_path,
        Notes=[["Winter study"]],
        Prices=[[], [None, "Generator", "Price", "Remark"], [None, 1, 1.234, "=1+1"], [None, 3, "45,5"]],
        Outages=[["Branch"], [4], [7.0]],
    )
    assert (read_costs(book), read_outages(book)) == ((("1", 1.234, 0), ("3", 45.5, 0)), (4, 7))
    assert "sheet 'Outages'" in notes_of(read_outages(book))[0]
    assert read_outages(workbook(tmp_path, About=[["Winter study"]], B=[[4], [7]])) == (4, 7)
    with pytest.raises(pf.InputError, match="sheets 'A', 'B'"):
        read_outages(workbook(tmp_path, A=[[4]], B=[[7]]))
    with pytest.raises(pf.InputError, match=r"line 2: '=B1\+1' is not a number"):
        read_costs(workbook(tmp_path, A=[[1, 20], [3, "=B1+1"]]))


def test_workbooks_that_are_not_read(tmp_path, monkeypatch):
    (tmp_path / "a.xls").write_bytes(b"\xd0\xcf\x11\xe0" + bytes(600))
    for name, member in (("a.ods", "content.xml"), ("a.xlsx", "[Content_Types].xml")):
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr(member, "<a/>")
    for name, words in (("a.xls", "old format"), ("a.ods", "OpenDocument"), ("a.xlsx", "not a readable Excel")):
        with pytest.raises(pf.InputError, match=f"{words}.*CSV"):
            read_costs(tmp_path / name)
    book = workbook(tmp_path, A=[[row] for row in range(200)])
    for limit, words in (("MAX_CELLS", "more cells"), ("MAX_FILE_BYTES", "unpacks to more")):
        monkeypatch.setattr(spreadsheet, limit, 1000)
        with pytest.raises(pf.InputError, match=words):
            read_outages(book)


def test_names_in_a_matpower_file(tmp_path):
    tail = "mpc.gen_name = {\n 'St. John''s; }' 'Hydro' % 'no'\n 'Gas', 'CT';\n};\nmpc.branch_name = {'a', 'b', 'c'};"
    network = pf.load(as_file(tmp_path, triangle(), tail=tail))
    assert lost(network, ["St. John's; }", "gas", "c"]) == {3: [3], "gen:1": ["G 1"], "gen:2": ["G 2"]}


def test_a_line_in_a_net_of_lines_may_go_by_its_index():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_ext_grid(net, 0)
    line(net, 0, 1, index=3)
    assert list(lost(pf.load(net), [3])) == ["line:3"]
