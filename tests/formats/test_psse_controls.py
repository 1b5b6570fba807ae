"""The steps of shunts and taps in PSS/E files, worked out by hand, and the reasons why others cannot move."""

import numpy as np
import pandas as pd
import pypowsybl.network as pn
import pytest
from raw_files import bus, line, raw, three_winding

import powerforms as pf
from powerforms.formats.powsybl.files import exported
from powerforms.formats.powsybl.psse_encoding import encoded_like, text_of
from powerforms.formats.powsybl.psse_shunts import bank_of
from powerforms.formats.powsybl.psse_writer import with_rating_units
from powerforms.formats.powsybl.records import Case
from powerforms.network.regulation import shunts_left_out, taps_left_out

# By id: ADJM, BINIT, the blocks as (status, steps, Mvar), and the totals that they give.
BANKS = {
    "A": (0, 15, "1,2,-10,1,3,15", [-20, -10, 0, 15, 30, 45]),
    "B": (0, -4, "1,1,6,1,1,-4,1,1,2", [-4, 0, 6, 8]),
    "C": (1, 0, "1,1,-7,1,1,2,1,1,5", [-7, -5, -2, 0, 2, 5, 7]),
    "D": (0, 3, "1,2,4", [0, 0, 3, 4, 8]),
    "E": (0, 0, "0,1,9,1,1,2,1,0,0,1,1,50", [0, 0, 2]),
}


def tapped(ratio=1.0, angle=0, control=1, limits="1.06,0.94", positions=4, table=0, version=35):
    rates, node = (12 * "0,", "0,") if version == 35 else (3 * "0,", "")
    return f"{ratio},0,{angle},{rates}{control},0,{node}{limits},1.1,0.9,{positions},{table},0,0,0"


def two_winding(circuit, first, far=3):
    return [f"1,{far},0,'{circuit}',1,1,1,0.001,-0.004,2,'T',1,1,1", "0.002,0.1,100", first, "0.98,0"]


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    def shunt(name, adjust, present, blocks, status=1):
        return f"3,'{name}',1,{adjust},{status},1.05,0.95,0,0,100,'',{present},{blocks}"

    shunts = [shunt(name, *bank[:3]) for name, bank in BANKS.items()]
    shunts += [shunt("F", 0, 5, "1,1,5", status=0), shunt("G", 0, 5, "1,0,0")]
    shunts += [shunt("H", 1, 0, "1,9,0.01,1,9,0.1,1,9,1")]
    firsts = [tapped(1.01, -30), tapped(1.01), tapped(control=0), tapped(control=5), tapped(positions=1)]
    firsts += [tapped(limits="1,1"), tapped(table=1), tapped(angle=30, positions=999), tapped(limits="0.94,1.06")]
    firsts += [tapped(1.01, angle, control=3, limits="6,-6") for angle in (0, 2)]
    transformers = [text for circuit, first in enumerate(firsts, 1) for text in two_winding(circuit, first)]
    transformers += three_winding([tapped(control=0), tapped(1.02, 30), tapped(0.94, 150, control=-2)])
    path = raw(
        tmp_path_factory.mktemp("raw"),
        35,
        bus=[bus(1, 3), bus(2, 1), bus(3)],
        swshunt=shunts,
        fixshunt=["3,'1',1,4,0"],
        transformer=transformers,
        impcor=["1,0.9,1,0,1.1,3,0,0,0,0"],
    )
    return pf.load(path)


@pytest.mark.parametrize("name", BANKS)
def test_a_switched_shunt_has_the_totals_of_its_blocks(grid, name):
    shunt, (_, present, _, totals) = grid.given.regulators().shunts[f"B3-SwSH{name}"], BANKS[name]
    assert 100 * shunt.admittances == pytest.approx(1j * np.array(totals))
    assert 100 * shunt.admittances[shunt.step - shunt.lowest] == pytest.approx(1j * present)


def test_each_shunt_and_tap_that_stays_has_its_reason(grid):
    expected = {"B3-SH1": "fixed shunt", "B3-SwSHF": "out of service", "B3-SwSHG": "no block", "B3-SwSHH": "200 steps"}
    reasons = "COD is 0", "COD 5", "single tap position", "no range", "correction table", "200 steps"
    expected |= {f"T-1-3-{circuit}": reason for circuit, reason in enumerate(reasons, 3)} | {"T-1-2-3-1:1": "COD is 0"}
    found = shunts_left_out(grid) | taps_left_out(grid)
    assert found.keys() == expected.keys()
    assert all(words in found[label] for label, words in expected.items())
    assert grid.buses.shunt.sum() == pytest.approx((4 + 1j * (15 - 4 + 3 + 5)) / 100)


def test_a_winding_has_the_steps_of_its_record_whatever_its_angle_and_controlled_bus(grid):
    taps, ratios = grid.given.regulators().taps, np.array([0.94, 0.98, 1.01, 1.02, 1.06])
    shifted, series = taps["T-1-3-1"], 1 / (0.002 + 0.1j)
    assert (shifted.position, shifted.ratio) == (2, pytest.approx(ratios / 0.98))
    assert shifted.admittances[0] == pytest.approx(series / ratios**2 + 0.001 - 0.004j)
    assert shifted.admittances[1] == pytest.approx(-series / ratios / 0.98 * np.exp(-1j * np.pi / 6))
    assert taps["T-1-3-2"].admittances[0] == pytest.approx(shifted.admittances[0])
    assert taps["T-1-3-9"].ratio * 0.98 == pytest.approx([0.94, 0.98, 1, 1.02, 1.06])
    for circuit, degrees in ((10, [-6, -2, 0, 2, 6]), (11, [-6, -2, 2, 6])):
        shifter = taps[f"T-1-3-{circuit}"]
        assert (shifter.position, np.degrees(shifter.shift)) == (2, pytest.approx(degrees))
        assert shifter.admittances[0] == pytest.approx(len(degrees) * [shifted.admittances[0, 2]])
    for leg, position, degrees in (("2", 2, 30), ("3", 0, 150)):
        winding = taps[f"T-1-2-3-1:{leg}"]
        assert (winding.position, winding.ratio) == (position, pytest.approx([0.94, 0.98, 1.02, 1.06]))
        assert np.degrees(winding.shift) == pytest.approx(4 * [degrees])


def test_a_machine_at_a_load_bus_keeps_its_output(grid):
    at = list(grid.generators.id).index("B2-G1")
    limits = [getattr(grid.generators, name)[at] for name in ("p_min", "p_max", "q_min", "q_max")]
    assert limits == pytest.approx([0.31, 0.31, 0, 0])
    assert any("type 1" in note and note.endswith(": 2.") for note in grid.notes)


@pytest.mark.parametrize("name", ["new.raw", "new.rawx"])
def test_a_new_file_has_the_steps_of_its_shunts_and_no_machine_at_a_load_bus(tmp_path, name):
    buses = [bus(1, 3), bus(2, 1, vm=1.03), bus(3)]
    net = pn.load(raw(tmp_path, bus=buses, swshunt=["3,1,0,1,1.05,0.95,0,100,'',10,2,5,1,20"]))
    tables = {"limits": pd.DataFrame(columns=["element_id", "type"])} | dict.fromkeys(
        ("lines", "boundary_lines"), pd.DataFrame()
    )
    case = Case(with_rating_units(exported(net, name, {}), tables).decode(), name.endswith("x"))
    assert [record["ide"] for record in case["bus"]] == [3, 2, 1]
    assert case["generator"][1]["vs"] == pytest.approx(1.03)
    assert bank_of(case["swshunt"][0]).levels == pytest.approx([0, 5, 10, 30])


@pytest.mark.filterwarnings("error:.*is written, but")
def test_an_export_has_the_plans_steps_and_the_bytes_of_its_names(tmp_path):
    """Bus 4 needs the lowest ratio and all capacitors to reach its voltage."""
    path = raw(
        tmp_path,
        bus=[bus(1, 3, limits="1,0.9"), bus(2, 2), bus(3), bus(4, limits="1.1,1.015")],
        load=["4,'1',1,1,1,60,40"],
        acline=[line(1, 2), line(2, 3)],
        transformer=two_winding(1, tapped(angle=30, version=33), far=4),
        swshunt=["4,1,0,1,1.05,0.95,0,100,'',-10,1,-10,2,9"],
    )
    name = "Łódź, ŤŽ".encode("cp1250")  # one of these bytes means nothing in Windows-1252
    path.write_bytes(
        path.read_bytes().replace(b"triangle", name).replace(b"'N3'", b"'K\xd6LN'").replace(b"\n", b"\r\n")
    )
    plan = pf.OPF(grid := pf.load(path), taps="all", shunts="all").solve(workers=1)
    pf.export(grid, plan, out := tmp_path / "out.raw")
    written = out.read_bytes()
    case = Case(text_of(written), False)
    assert (case["transformer"][0]["windv1"], case["transformer"][0]["ang1"]) == (0.94, 30)
    assert case["swshunt"][0]["binit"] == 18
    assert name in written and b"'K\xd6LN'" in written
    assert written.count(b"\r\n") == written.count(b"\n") == path.read_bytes().count(b"\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_file_is_encoded_again_as_it_was(encoding):
    content = "0,100\r\n1,'SÜD €'\r\n".encode(encoding)
    assert text_of(content) == "0,100\n1,'SÜD €'\n"
    assert encoded_like(content, text_of(content)) == content


def test_an_off_load_tap_changer_and_a_shunt_that_is_a_load_are_named():
    net = pn.create_eurostag_tutorial_example1_network()
    net.update_ratio_tap_changers(id="NHV2_NLOAD", regulating=False)
    net.update_ratio_tap_changers(id="NHV2_NLOAD", oltc=False)
    shunt = {"id": ["heater"], "voltage_level_id": "VLLOAD", "bus_id": "NLOAD", "model_type": "LINEAR"}
    model = {"id": ["heater"], "g_per_section": 1e-4, "b_per_section": 0.0, "max_section_count": 2}
    net.create_shunt_compensators(
        *(pd.DataFrame(rows).set_index("id") for rows in (shunt | {"section_count": 1}, model))
    )
    known = pf.load(net).given.regulators()
    assert any("off-load" in note and "NHV2_NLOAD" in note for note in known.notes)
    assert "it is a load" in known.reasons["heater"]
