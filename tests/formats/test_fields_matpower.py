"""Every column and field of a MATPOWER case is used, named in a note or a refusal, or listed here as irrelevant."""

import copy
import warnings

import numpy as np
import pytest
from grids import as_file, case, ring_with, triangle

import powerforms as pf
from powerforms.formats.matpower.columns import COLUMNS
from powerforms.network.choices import with_choices

RESULT = "a result of an earlier solution"
IRRELEVANT_COLUMNS = {
    ("bus", "BUS_AREA"): "no study works by area",
    ("bus", "ZONE"): "no study works by loss zone",
    ("bus", "BASE_KV"): "all data is in per unit",
    ("gen", "MBASE"): "a unit's data is in MW and Mvar, and not on its own base",
    ("dclinecost", "STARTUP"): "a DC line is never started",
    ("dclinecost", "SHUTDOWN"): "a DC line is never stopped",
    ("dcline", "PT"): "MATPOWER overwrites it with PF less the losses",
    ("switch", "PSW"): "the starting value of a flow",
    ("switch", "QSW"): "the starting value of a flow",
    **{("bus", name): RESULT for name in ("LAM_P", "LAM_Q")},
    **{("branch", name): RESULT for name in ("PF", "QF", "PT", "QT")},
    **{(table, name): RESULT for table, names in COLUMNS.items() for name in names if name.startswith("MU_")},
}
IRRELEVANT_FIELDS = {
    "areas": "the reference buses of price areas, which MATPOWER does not use either",
    "gentype": "a label",
    "genfuel": "a label",
    "bus_geo": "coordinates",
    "branch_ids": "labels",
    **dict.fromkeys(("f", "x", "et", "success", "iterations", "order", "mu", "var", "raw"), RESULT),
}
# Columns in which only a whole number makes sense, with another valid one. It is set in the last row.
OTHER_VALUES = {
    **dict.fromkeys(("GEN_BUS", "STORAGE_BUS", "F_BUS"), 4),
    **dict.fromkeys(("GEN_STATUS", "BR_STATUS", "STATUS", "STATE"), 0),
    **{"BUS_I": 9, "BUS_TYPE": 2, "T_BUS": 4, "MODEL": 1, "NCOST": 2},
}


def sample():
    """Return a solved case with every table at its full width."""
    lines = [(1, 4, 0.1, 90, 30), (3, 4, 0.1, 90, 30), (1, 2, 0.1, 90, 30), (2, 3, 0.1, 90, 30)]
    grid = case([0, 40, 30, 10], [(1, 200, 10), (3, 100, 30)], lines)
    grid["gen"][-1, 10:16] = 0, 100, -90, 90, -50, 50
    for table in ("bus", "gen", "branch"):
        grid[table] = np.pad(grid[table], ((0, 0), (0, len(COLUMNS[table]) - grid[table].shape[1])))
    rows = {
        "dcline": [1, 3, 1, 10, 9, 0, 0, 1, 1, 0, 50, -20, 20, -20, 20, 0.1, 0.01, *[0] * 6],
        "dclinecost": [2, 0, 0, 3, 0.01, 1, 0],
        "storage": [2, 0, 0, 20, 100, 30, 30, 0.9, 0.9, 40, -10, 10, 0.01, 0.01, 0, 0, 1],
        "time_elapsed": [1],
        "switch": [1, 3, 0, 0, 1, 100, 1],
        "ne_branch": [1, 3, 0.01, 0.1, 0, 80, 0, 0, 0, 0, 1, -30, 30, 5],
    }
    return grid | {table: np.array([row], float) for table, row in rows.items()}


def as_read(source, with_candidates=False):
    """Return all that the reader makes of a case, or else its refusal."""
    try:
        network = pf.load(source)
        if with_candidates:
            network = with_choices(network, network.given.construction_cost)
    except pf.InputError as refusal:
        return str(refusal)
    return network.fingerprint(), network.notes, network.given.caveats


def said(source, topic=None):
    """Return the notes of a case, and its caveats on one topic, as one text."""
    network = pf.load(source)
    return " ".join([*network.notes, *(caveat.text for caveat in network.given.caveats if caveat.topic == topic)])


def test_each_column_is_used_or_named_unless_it_is_irrelevant():
    original, silent = sample(), set()
    for table, names in COLUMNS.items():
        unchanged = as_read(original, with_candidates=table == "ne_branch")
        assert not isinstance(unchanged, str)
        for column in range(original[table].shape[1] + 1):  # the last is one that the format does not have
            grid, name = copy.deepcopy(original), names[column] if column < len(names) else f"column {column + 1}"
            if column == grid[table].shape[1]:
                grid[table] = np.pad(grid[table], ((0, 0), (0, 1)))
            grid[table][-1, column] = OTHER_VALUES.get(name, grid[table][-1, column] + 0.03125)
            if as_read(grid, with_candidates=table == "ne_branch") == unchanged:
                silent.add((table, name))
    assert silent == set(IRRELEVANT_COLUMNS)


def test_each_further_field_is_used_or_named_unless_it_is_irrelevant():
    numbers, texts = np.array([[0.9, 1.1, -5, 5]] * 4), ["a", "b", "c", "d"]
    fields = dict.fromkeys(IRRELEVANT_FIELDS, numbers) | {"gentype": texts[:2], "genfuel": texts[:2]}
    fields |= {"baseMVA": 50.0, "bus_name": texts, "branch_name": texts, "gen_name": texts[:2], "owners": texts}
    fields |= dict.fromkeys(("branch_oltc_pst", "branch_limit", "gen_data", "dcpol", "never_seen"), numbers)
    fields |= dict.fromkeys(("A", "N", "reserves", "if", "softlims", "load", "shunt", "busdc", "bus3p"), numbers)
    unchanged = as_read(sample())
    silent = {field for field, value in fields.items() if as_read(sample() | {field: value}) == unchanged}
    assert silent == set(IRRELEVANT_FIELDS)


@pytest.mark.parametrize(
    ("table", "column", "topic"),
    [
        ("gen", "RAMP_AGC", "periods"),
        ("gen", "RAMP_30", "periods"),
        ("gen", "RAMP_10", "outages"),
        ("gen", "APF", "outages"),
        ("branch", "RATE_B", "outages"),
        ("gencost", "SHUTDOWN", "commitment"),
    ],
)
def test_a_column_that_only_some_studies_need_is_named_for_those(table, column, topic):
    grid = triangle()
    grid[table][1, COLUMNS[table].index(column)] = 7
    assert column in said(grid, topic) and said(grid, topic).endswith(": 2.")
    assert column not in said(grid)


def test_a_schedule_names_the_ramp_rates_and_shutdown_costs_that_it_does_not_use():
    grid = triangle()
    grid["gen"][0, COLUMNS["gen"].index("RAMP_30")], grid["gencost"][1, 2] = 2, 900
    notes = " ".join(pf.OPF(grid, pf.DC(), periods=[0.5, 1], commitment=True).solve(workers=1).notes)
    assert "RAMP_30" in notes and "SHUTDOWN" in notes


def with_branch_columns(tmp_path, headings, values):
    grid = triangle()
    branch = np.hstack([grid.pop("branch"), np.tile(values, (3, 1))])
    rows = "\n".join(" ".join(map(str, row)) + ";" for row in branch)
    standard = "fbus tbus r x b rateA rateB rateC ratio angle status angmin angmax"
    return as_file(tmp_path, grid, tail=f"% {standard} {headings}\nmpc.branch = [\n{rows}\n];\n")


def test_extra_columns_are_named_by_their_headings_even_where_results_could_stand(tmp_path):
    assert "branch column 14 (ampacity)" in said(with_branch_columns(tmp_path, "ampacity", [3.0]))
    assert "branch column 17 (km)" in said(with_branch_columns(tmp_path, "Pf Qf Pt km", [1, 2, 3, 4]))
    assert "column" not in said(with_branch_columns(tmp_path, "Pf Qf Pt Qt", [1, 2, 3, 4]))
    assert "column" not in said(with_branch_columns(tmp_path, "CONV", [0]))


@pytest.mark.parametrize(("heading", "words"), [("CONV_A", "marks a converter"), ("c_rating_a", "is not modelled")])
def test_an_extra_column_that_changes_the_problem_is_refused(tmp_path, heading, words):
    with pytest.raises(pf.InputError, match=f"branch row 1: the column {heading} {words}"):
        pf.load(with_branch_columns(tmp_path, heading, [1]))


@pytest.mark.parametrize(("field", "column"), [("branch_amps", "c_rating_a"), ("bus_ids", "vmax"), ("gen_x", "pmax")])
def test_a_limit_is_refused_in_any_table_that_powermodels_would_merge(tmp_path, field, column):
    with pytest.raises(pf.InputError, match=f"the column {column} of {field} is not modelled"):
        pf.load(ring_with(tmp_path, tail=f"%column_names% {column}\nmpc.{field} = [1; 1; 1; 1; 1];\n"))
    with pytest.raises(pf.InputError, match=f"the column {column} of {field} is not modelled"):
        pf.load(triangle() | {field: {column: [1, 1, 1]}})


def test_other_tables_are_named_with_their_columns(tmp_path):
    tail = "mpc.limits = {1 2; 3 4};\n%column_names% name min_up\nmpc.gen_names = {'a' 4; 'b' 2};\n"
    assert "limits, gen_names (min_up)" in said(ring_with(tmp_path, tail=tail))


def test_a_level_side_of_a_capability_curve_is_a_reactive_limit():
    grid = triangle()
    grid["gen"][:, 10:16] = [0, 250, -200, 2, -200, 2], [0] * 6
    assert pf.OPF(grid).solve().gen.q_mvar[1] == pytest.approx(2, abs=1e-3)  # the loads draw 20 Mvar


@pytest.mark.parametrize("version", [{"version": "1"}, {}], ids=["stated", "not stated"])
def test_the_results_in_a_solved_case_of_version_1_are_not_taken_for_limits(version):
    plain = {field: value for field, value in triangle().items() if field != "version"}
    gen = np.hstack([plain["gen"][:, :10], [[0, 3, 1, 2]] * 2])
    branch = np.hstack([plain["branch"][:, :11], [[2, 5, -2, -5, 0, 0]] * 3])
    assert as_read(plain | version | {"gen": gen, "branch": branch}) == as_read(plain)


@pytest.mark.parametrize("ending", [".m", ".mat"])
def test_an_export_keeps_the_ranges_of_taps_and_the_names(tmp_path, ending):
    ranges = "1 1 0 0; 1 1 0 0; 0.97 1.01 -2 3; 1 1 0 0; 1 1 0 0"
    source = ring_with(tmp_path, tail=f"%column_names% tm_min tm_max ta_min ta_max\nmpc.branch_taps = [{ranges}];\n")
    with warnings.catch_warnings(action="error", category=UserWarning):
        pf.export(source, pf.OPF(source, taps="all").solve(), tmp_path / f"solved{ending}")
    written = pf.load(tmp_path / f"solved{ending}").given
    assert list(written.regulators().taps) == [3]
    assert written.regulators().taps[3].ratio == (0.97, 1.01)
    assert np.degrees(written.regulators().taps[3].shift) == pytest.approx([-2, 3])
    assert written.bus_names == {1: "Nord", 2: "Süd 50% 'A'", 5: "Orléans", 7: "West"}


def test_an_export_warns_of_the_data_that_it_lacks(tmp_path):
    grid = triangle() | {"fuel_limits": np.ones(2)}
    grid["bus"] = np.pad(grid["bus"], ((0, 0), (0, 1)), constant_values=4)
    with pytest.warns(UserWarning, match="without the data that was not read: fuel_limits, bus column 14"):
        pf.export(grid, pf.OPF(grid).solve(), tmp_path / "solved.m")


def test_a_store_that_a_plan_switches_off_is_exported_out_of_service(tmp_path):
    store = [2, 0, 0, 1, 10, 5, 5, 0.9, 0.9, 100, 90, 95, 0.02, 0, 0, 0, 1]  # in service it draws 90 Mvar or more
    grid = triangle() | {"storage": np.array([store], float)}
    with warnings.catch_warnings(action="error", category=UserWarning):
        pf.export(grid, pf.OPF(grid, commitment=True).solve(workers=1), tmp_path / "solved.m")
    assert pf.load(tmp_path / "solved.m").generators.id.tolist() == [1, 2]
