"""PSS/E records that pypowsybl drops or bends. The truth is worked out from what each field means."""

import numpy as np
import pypowsybl.loadflow as lf
import pypowsybl.network as pn
import pytest
from raw_files import bus, line, raw, rawx, three_winding, transformer, unit, winding

import powerforms as pf

SUBSTATION = """1,'SUB',0.0,0.0,0.1
1,'BAR',3,1,1.0,0.0
2,'LOAD',3,1,1.0,0.0
3,'BAY',3,1,1.0,0.0
4,'BAY',3,1,1.0,0.0
0 /
1,2,'1','CB1',2,2,1,0,0,0,0
1,3,'1','CB2',2,1,1,0,0,0,0
1,4,'1','CB3',2,1,1,0,0,0,0
0 /
3,2,'L','1'
3,4,'B',1,'1'
3,3,'B',2,'1'
0 /
0 /
"""


def column(table, name):
    return dict(zip(table.id, getattr(table, name), strict=True))


def impedances(grid):
    return {label: 1 / y for label, y in column(grid.branches, "series").items()}


def noted(grid, text):
    return any(text in note for note in grid.notes)


@pytest.mark.parametrize(("status", "drawn"), [(1, 135 + 72j), (0, 150 + 75j)])
def test_a_load_is_the_sum_of_its_parts(tmp_path, status, drawn):
    grid = pf.load(raw(tmp_path, 35, load=[f"3,'1',1,1,1,100,40,30,5,20,-30,1,1,0,15,3,{status},''"]))
    assert 100 * grid.buses.load.sum() == pytest.approx(drawn)
    assert noted(grid, "voltage-dependent")


@pytest.mark.parametrize(
    ("version", "records"),
    [
        (32, {"3,0,0,1,1.02,1.02,0,100,'',-12.5": -12.5}),
        (
            33,
            {
                "3,2,0,1,1.02,1.02,0,100,'',40.0,1,100.0": 40,
                "4,1,1,1,1.02,1.02,0,100,'',40.0,1,40.0,1,10.0": 40,
                "5,1,0,1,1.02,1.02,0,100,'',30.0,2,-5.0,2,10.0,2,10.0": 30,
                "6,1,0,1,1.02,1.02,0,100,'',10.0,2,-5.0,3,5.0": 10,
                "7,1,0,1,1.02,1.02,0,100,'',50.0,1,-30.0,2,25.0": 50,
                "8,1,0,0,1.02,1.02,0,100,'',40.0,1,100.0": 0,
            },
        ),
        (35, {"3,'1',1,0,1,1.02,1.02,0,0,100,'',25.0,0,1,25.0,1,2,10.0": 25}),
    ],
)
def test_a_switched_shunt_stands_at_binit(tmp_path, version, records):
    """Each record has a bus of its own, from bus 3 on."""
    numbers = range(3, 3 + len(records))
    buses, lines = [bus(1, 3), bus(2, 2), *map(bus, numbers)], [line(1, far, version) for far in (2, *numbers)]
    grid = pf.load(raw(tmp_path, version, bus=buses, acline=lines, swshunt=list(records)))
    shunts = column(grid.buses, "shunt")
    assert [100 * shunts[f"B{number}"] for number in numbers] == pytest.approx([1j * mvar for mvar in records.values()])


def test_pypowsybl_finds_the_top_step_of_a_shunt_in_the_export(tmp_path):
    grid = pf.load(raw(tmp_path, 33, swshunt=["3,1,0,1,1.02,1.02,0,100,'',10.0,2,-5.0,3,5.0"]))
    pf.export(grid, pf.OPF(grid).solve(workers=1), out := tmp_path / "out.raw")
    net = pn.load(out)
    net.per_unit = True
    assert net.get_shunt_compensators().b.sum() == pytest.approx(0.1)


def test_a_file_that_is_cut_off_does_not_pass_for_a_smaller_grid(tmp_path):
    text = (path := raw(tmp_path, transformer=transformer(winding()))).read_text()
    path.write_text(text[: text.index(line(1, 3))])
    with pytest.raises(pf.InputError, match="cut off: the records up to line 15"):
        pf.load(path)
    path.write_text(text[: text.index("1,3,0,'1'")])
    assert noted(pf.load(path), "may be cut off")
    path.write_text(text.removesuffix("Q\n"))
    assert not noted(pf.load(path), "may be cut off")


def test_a_title_like_a_comment_and_a_voltage_limit_left_out(tmp_path):
    path = raw(tmp_path, bus=[bus(1, 3, limits="1.05"), bus(2, 2), bus(3)])
    path.write_text(path.read_text().replace("triangle", "@! triangle"))
    buses = pf.load(path).buses
    assert (buses.vm_min[0], buses.vm_max[0]) == (0.9, 1.05)


def test_system_switching_devices_are_branches(tmp_path):
    devices = [f"1,{far},'@1',0.0002,90,0,120,{9 * '0,'}{status},1,1,2,'BRK'" for far, status in ((3, 2), (2, 0))]
    grid = pf.load(path := raw(tmp_path, 35, sysswd=devices))
    assert impedances(grid)["L-1-3-@1"] == pytest.approx(2e-4j)
    assert (column(grid.branches, "rating_to")["L-1-3-@1"], grid.given.emergency_to["L-1-3-@1"]) == (0.9, 1.2)
    assert grid.given.out_of_service == ("L-1-2-@1",)
    device = {"ibus": 1, "jbus": 3, "ckt": "@1", "xpu": 0.0002, "stat": 1}
    load = {"ibus": 3, "loadid": "1", "stat": 1, "pl": 150, "ql": 40, "yq": -30}
    grid = pf.load(rawx(tmp_path, pn.load(path), sysswd=[device], load=[load]))
    assert impedances(grid)["L-1-3-@1"] == pytest.approx(2e-4j)
    assert grid.buses.load.sum() == pytest.approx(1.5 + 0.7j)


@pytest.mark.parametrize(
    ("version", "record", "table", "z"),
    [
        (33, transformer(winding(1.05, table=1)), ["1,0.9,1.0,1.1,3.0,0,0"], 0.25j),
        (33, transformer(winding(231, table=1), "0,0.2,200", "2,2,1", "220,0"), ["1,0.9,1.0,1.1,3.0"], 0.25j),
        (33, transformer(winding(1, 10, control=-3, table=1), "3e6,0.05,100", "1,3,1"), ["1,-20,1,20,5"], 0.12 + 0.16j),
        (35, transformer(winding(table=1, version=35)), ["1,0.9,1,0,1.1,3,-1,0,0,0"], 0.05 + 0.2j),
    ],
)
def test_impedance_correction(tmp_path, version, record, table, z):
    assert impedances(pf.load(raw(tmp_path, version, transformer=record, impcor=table)))["T-1-3-1"] == pytest.approx(z)


@pytest.mark.parametrize(("cw", "cz", "cm", "control"), [(1, 1, 1, 0), (2, 2, 2, 1), (3, 3, 1, 3), (1, 2, 2, -5)])
def test_a_transformer_in_each_of_its_units(tmp_path, cw, cz, cm, control):
    """Ratios of 1.043 and 0.97 to the buses' voltages with the impedance between them, on a base of 250 MVA."""
    z, y, first, second, angle = 0.002 + 0.05j, 0.001 - 0.004j, 1.043, 0.97, 0 if control == 1 else 7
    ratios = {1: (first, second), 2: (220 * first, 110 * second), 3: (first * 220 / 230, second * 110 / 105)}[cw]
    r, x = {1: (z.real, z.imag), 2: (2.5 * z.real, 2.5 * z.imag), 3: (2.5 * z.real * 250e6, 2.5 * abs(z))}[cz]
    g, b = (y.real, y.imag) if cm == 1 else (y.real * 1e8 * (230 / 220) ** 2, abs(y) / 2.5 * (230 / 220) ** 2)
    record = [
        f"1,3,0,'1',{cw},{cz},{cm},{g},{b},2,'T',1,1,1",
        f"{r},{x},250",
        f"{ratios[0]},230,{angle},0,0,0,{control},0,{1.1 * ratios[0]},{0.9 * ratios[0]},1.1,0.9,32,0,0,0,0",
        f"{ratios[1]},105",
    ]
    ours = pf.load(raw(tmp_path, bus=[bus(1, 3), bus(2, 2), bus(3, kv=110)], transformer=record)).branches
    mutual = -1 / z / first / second * np.exp(1j * np.radians(angle))
    expected = [1 / z / first**2 + y, mutual, 1 / z / second**2]
    assert [ours.y_ff[-1], ours.y_ft[-1], ours.y_tt[-1]] == pytest.approx(expected, abs=1e-9)


def test_each_of_three_windings_has_its_own_table_and_ratings(tmp_path):
    windings = [winding(rates="100,110,120"), winding(rates="200,210,0", table=1), winding(rates="0,0,320")]
    grid = pf.load(raw(tmp_path, transformer=three_winding(windings), impcor=["1,0.9,2,1.1,2"]))
    legs = grid.given.parts["T-1-2-3-1"]
    assert [impedances(grid)[leg] for leg in legs] == pytest.approx([0.03j, 0.14j, 0.13j])
    assert [column(grid.branches, "rating_from")[leg] for leg in legs] == [1, 2, np.inf]
    assert [grid.given.emergency_from[leg] for leg in legs] == pytest.approx([1.2, 2.1, 3.2])


@pytest.mark.parametrize(("flags", "currents"), [("0,1", [True, False]), ("1,0", [False, True])])
def test_the_header_says_which_ratings_are_currents(tmp_path, flags, currents):
    lines = [line(1, 2, rates="80,90,100"), line(2, -3)]
    grid = pf.load(raw(tmp_path, flags=flags, acline=lines, transformer=transformer(winding(rates="50,60,70"))))
    assert grid.branches.limits_current[[0, 2]].tolist() == currents
    assert grid.branches.rating_to == pytest.approx([0.8, np.inf, 0.5])
    assert grid.given.emergency_from == pytest.approx({"L-1-2-1": 1.0, "T-1-3-1": 0.7})


def test_records_with_one_id_are_all_read(tmp_path):
    grid = pf.load(raw(tmp_path, acline=[line(1, 2), line(2, 1, z="0,0.3"), line(1, 3)]))
    assert impedances(grid)["L-2-1-2"] == pytest.approx(0.3j)
    assert len(grid.branches) == 3
    assert noted(grid, "2-1 '1' as '2'")


def test_a_bus_of_type_4_is_left_out(tmp_path):
    assert list(pf.load(raw(tmp_path, bus=[bus(1, 3), bus(2, 4), bus(3)])).buses.id) == ["B1", "B3"]


def test_limits_and_status_within_a_substation(tmp_path):
    buses = [bus(1, 3), bus(2, 2), bus(3, limits="1.05,0.95,1.08,0.92")]
    lines = [line(1, 2, 35), line(2, 3, 35, status=0), line(1, 3, 35)]
    grid = pf.load(raw(tmp_path, 35, substations=SUBSTATION, bus=buses, acline=lines))
    (label,) = set(grid.given.parts["B3"]) & set(grid.buses.id)
    assert (column(grid.buses, "vm_min")[label], column(grid.buses, "vm_max")[label]) == (0.95, 1.05)
    assert (grid.given.emergency_vm_min[label], grid.given.emergency_vm_max[label]) == (0.92, 1.08)
    assert column(grid.buses, "load")[label] == 1.5 + 0.4j  # behind a breaker that is stuck closed
    assert grid.given.out_of_service == ("L-2-3-1",)
    assert not grid.buses.shunt.any()


@pytest.mark.parametrize(("mode", "factor", "share"), [(2, 0.995, 0.10038), (3, -0.8, -0.75)])
def test_a_wind_machine_keeps_to_its_power_factor(tmp_path, mode, factor, share):
    units = [unit(1, 120), unit(2, 31, tail=f",0,1,0,1,0,1,{mode},{factor}")]
    path = raw(tmp_path, generator=units, load=["3,'1',1,1,1,100,60,0,0,0,0,1,1"])
    made = pf.OPF(path, pf.ACPolar(), costs={"B1-G1": 50, "B2-G1": 10}).solve(workers=1).gen.loc["B2-G1"]
    assert made.p_mw > 50
    assert made.q_mvar == pytest.approx(share * made.p_mw, abs=0.01)


def test_a_line_commutated_link_draws_what_its_bridges_imply(tmp_path):
    """Without overlap the power factor is the cosine of the angle; with it, near the ratio of the DC voltages."""
    bridges = ["1,2,20,20,0,0,220,1,1,1.5,0.5,0.01,0,0,0,1,0", "3,2,18,18,0,10,220,1,1,1.5,0.5,0.01,0,0,0,1,0"]
    grid = pf.load(raw(tmp_path, load=[], twotermdc=["'DC',1,10,-100,400,0,0,0,I,0,20,1", *bridges]))
    rectifier, _, inverter = 100 * grid.buses.load
    assert rectifier == pytest.approx(100.625 * (1 + 1j * np.tan(np.radians(20))), abs=1e-3)
    no_load = (400 + 2 * 3 / np.pi * 10 * 0.25) / np.cos(np.radians(18))
    assert inverter.real == pytest.approx(-100)
    assert inverter.imag == pytest.approx(100 * np.tan(np.arccos(400 / no_load)), rel=0.01)


@pytest.mark.parametrize("fed", [80, -80])
def test_a_vsc_link_feeds_its_setpoint_and_has_its_losses(tmp_path, fed):
    stations = ["1,1,1,200,1.0,500,2,0,100,0,1,90,-90,0,100", f"3,2,2,{fed},0.8,500,2,0,0,0,1,50,-50,0,100"]
    units = pf.load(raw(tmp_path, vscdc=["'DC',1,5,1,1", *stations])).generators
    holder, feeder = 100 * units.p_max[2:]
    current = abs(min(np.roots([5, -200 + 2 * np.sign(fed), fed + 0.5]), key=abs))
    assert feeder == pytest.approx(fed, abs=1e-4)
    assert -holder - feeder == pytest.approx(2 * (0.5 + 2 * current) + 5 * current**2, abs=1e-4)
    assert 100 * units.q_max[2:] == pytest.approx([np.sqrt(100**2 - holder**2), 0.75 * fed], abs=1e-3)


def test_a_star_leg_without_impedance_has_its_ratio_and_shift(tmp_path):
    windings = [winding(1.0125, 3), winding(), winding(0.98)]
    ideal, near = (
        pf.OPF(raw(tmp_path, transformer=three_winding(windings, (0.125, x, 0.125))), pf.ACPolar()).solve(workers=1)
        for x in (0.25, 0.24998)
    )
    assert ideal.objective == pytest.approx(near.objective, abs=1e-3)
    assert ideal.bus.to_numpy(float)[:3, :2] == pytest.approx(near.bus.to_numpy(float)[:3, :2], abs=1e-2)


def test_a_stored_state_that_does_not_balance_is_noted(tmp_path):
    net = pn.load(raw(tmp_path, transformer=(record := three_winding(3 * [winding()]))))
    lf.run_ac(net)
    state = net.get_bus_breaker_view_buses()
    buses = [bus(k, 4 - k if k < 3 else 1, 220, v / 220, a) for k, v, a in zip((1, 2, 3), state.v_mag, state.v_angle)]  # noqa: B905
    assert not noted(pf.load(raw(tmp_path, bus=buses, transformer=record)), "stored")
    assert noted(pf.load(raw(tmp_path, bus=buses, transformer=record, load=["3,'1',1,1,1,150,70"])), "30 MVA at B3")


@pytest.mark.parametrize(
    ("data", "named"),
    [
        ({"version": 34}, "version 34"),
        ({"facts": ["'UPFC',1,3,1,50,10,1.0"]}, "series element.*UPFC"),
        ({"indmach": ["3,'1',1,1,1,1,1,1,1,1,100,220,1,10"]}, "induction machines.*bus 3"),
        ({"gne": ["'BOX','model',1,3,0,0,0", "1,1,3"]}, "GNE devices.*BOX"),
        ({"ntermdc": ["'RING',0,0,0,1,1"]}, "multi-terminal.*RING"),
        ({"transformer": transformer(winding(table=4))}, "1-3.*table 4"),
        ({"load": ["9,'1',1,1,1,150,40"]}, "9"),
    ],
)
def test_records_that_are_refused_by_name(tmp_path, data, named):
    with pytest.raises(pf.InputError, match=named):
        pf.load(raw(tmp_path, **data))
