"""Units, totals and remarks in a table of periods, against hand calculations. The triangle has 70 and 30 MW of load."""

import numpy as np
import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from grids import triangle
from nets import two_buses

import powerforms as pf
from powerforms.formats.cost_lists import read_costs
from powerforms.formats.period_tables import read_periods
from powerforms.network.period_columns import profiles_in

GRID = pf.load(triangle())


@pytest.fixture
def saved(tmp_path):
    def save(content, style="General"):
        """Save a text as CSV, or rows as a workbook whose second column has this number format."""
        if isinstance(content, str):
            (tmp_path / "day.csv").write_text(content, "utf-8")
            return tmp_path / "day.csv"
        book = openpyxl.Workbook()
        for row in content:
            book.active.append(row)
        for cell in book.active["B"][1:]:
            cell.number_format = style
        book.save(tmp_path / "day.xlsx")
        return tmp_path / "day.xlsx"

    return save


def first_period(table):
    """Return what the first period sets, in MW, Mvar and per MWh."""
    profiles = profiles_in(GRID, read_periods(table))
    found = {"mw": profiles.loads[0].real.sum(), "mvar": profiles.loads[0].imag.sum()}
    if profiles.offer_ids:
        found |= {"available": profiles.offers[0, 0, 1], "price": profiles.offers[0, 0, 2]}
    return found


@pytest.mark.parametrize(
    ("head", "cell", "quantity", "expected"),
    [
        ("gen:2 [$/MWh]", "41", "price", 41),
        ("gen:2 price (ct/kWh)", "4.1", "price", 41),
        ("gen:2_eur_per_mwh", "41", "price", 41),
        ("gen:2 price (£)", "41", "price", 41),
        ("gen:2 price", "-€41", "price", -41),
        ("gen:2", "41 EUR/MWh", "price", 41),
        ("gen:2 available (GW)", "0.2", "available", 200),
        ("load:2 (kW)", "41000", "mw", 41),
        ("load:2 in kW", "41000 kW", "mw", 41),
        ("load:2 p_kw", "41000", "mw", 41),
        ("load:2 p_mw", "41", "mw", 41),
        ("load:2 q_mvar", "4", "mvar", 4),
        ("load:2 (kvar)", "4000", "mvar", 4),
        ("load:2 factor (%)", "50", "mw", 35),
        ("load_factor [%]", "60%", "mw", 60),
        ("load (%)", "60", "mw", 60),
        ("load (p.u.)", "0.6", "mw", 60),
        ("Total load (MW)", "85", "mw", 85),
    ],
)
def test_a_unit_is_followed_in_a_file_and_in_a_dict(saved, head, cell, quantity, expected):
    assert first_period(saved(f"hour,{head}\n1,{cell}\n"))[quantity] == pytest.approx(expected)
    assert first_period({head: [cell]})[quantity] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("load:2 (%)\n80\n", "ends in 'factor'"),
        ("load:2 %\n80\n", "ends in 'factor'"),
        ("load:2 [pu]\n0.8\n", "ends in 'factor'"),
        ("load:2 (%) p_mw\n80\n", "unit in the head"),
        ("load:2 (MWh)\n80\n", "does not fit"),
        ("load:2 p (Mvar)\n80\n", "does not fit"),
        ("load:2 p_mw (kW)\n80\n", "two units"),
        ("gen:2 price (MW)\n80\n", "does not fit"),
        ("gen:2 available (EUR/MWh)\n80\n", "does not fit"),
        ("load_factor (MW)\n80\n", "does not fit"),
        ("gen:2\n$80\n", "must end in 'price'"),
        ("gen:2 (€)\n80\n", "must end in 'price'"),
        ("load:2 (MW)\n80 kW\n", "another unit"),
        ("load:2\n80 kW\n90\n", "line 3.* same unit"),
        ("load_factor (%)\n80%\n90\n", "line 3.* same unit"),
        ("gen:1 (EUR/MWh),gen:2 (USD/MWh)\n8,9\n", "several currencies"),
        ("hour,load\n1,75\n", "a factor, a percentage or MW"),
        ("load (MW),load:2\n90,60\n", "may or may not include"),
        ("Loads in kW\nhour,load:2\n1,80\n", "line 1: it says 'kW'"),
        ("hour,load:2,unit\n1,80,kW\n", "column 'unit': it says 'kW'"),
        ("hour,load:2,G 2\n1,80,high\n", "also names"),
        ("period,load:2\nlow,40\nhigh,60\nMean,50\n", "a period or the mean"),
    ],
)
def test_what_cannot_be_followed_is_refused(saved, text, cause):
    with pytest.raises(pf.InputError, match=cause):
        first_period(saved(text))


def test_a_row_of_units_belongs_to_the_heads(saved):
    found = first_period(saved("time;load:2;gen:1\nhh:mm;kW;€/MWh\n06:00;41000;12,5\n"))
    assert (found["mw"], found["price"]) == pytest.approx((41, 12.5))


@pytest.mark.parametrize(
    ("head", "style", "value", "quantity", "expected"),
    [
        ("load_factor (%)", "0.0%", 0.6, "mw", 60),
        ("load_factor", '0"%"', 60, "mw", 60),
        ("load:2", '#,##0 "kW"', 41000, "mw", 41),
        ("load:2", "0.00E+00;[Red]-0.00", 41, "mw", 41),
        ("gen:2 price", '_-* #,##0.00\\ [$€-407]_-;\\-* #,##0.00\\ [$€-407]_-;_-* "-"??', 41, "price", 41),
    ],
)
def test_the_number_format_of_a_workbook_is_followed(saved, head, style, value, quantity, expected):
    assert first_period(saved([["hour", head], [1, value]], style))[quantity] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("style", "cause"),
    [("0.0%", "ends in 'factor'"), ('"$"0.00', "end in 'price'"), ('0.0, "MW"', "thousandths"), ('0 "hp"', "'hp'")],
)
def test_a_number_format_that_does_not_fit_is_refused(saved, style, cause):
    with pytest.raises(pf.InputError, match=cause):
        first_period(saved([["hour", "gen:2"], [1, 0.6]], style))


@pytest.mark.parametrize("style", ["0%", '0.0 "ct/kWh"'])
def test_a_cost_that_is_shown_in_another_unit_is_refused(saved, style):
    with pytest.raises(pf.InputError, match="line 2: the prices must be per MWh"):
        read_costs(saved([["id", "price"], [1, 4.5]], style))


def test_a_column_called_load_is_said_to_be_a_factor():
    notes = profiles_in(GRID, read_periods({"load": [0.9, 1.2]})).notes
    assert notes == ["The column 'load' is taken as a factor on the loads, which then draw up to 120 MW."]


@pytest.mark.parametrize(
    "text",
    [
        "period,hours,load:2\nvalley,10,20\npeak,14,50\nSum:,24,70\n",
        "period,load:2\nsummer,20\nwinter,50\nTotal for the year,70\n",
        "hour,load:2\n1,20\n2,50\n\nTotal (MWh),70\nAverage,35\nMax,50\n",
        "time,load:2,Remark\n06:00,20,ramp 2\n07:00,50,\n,70,Total\n",
        "time,load:2,weather\n06:00,20,fog\n07:00,50,\nSource: our meters\n",
    ],
)
def test_totals_and_remarks_are_passed_over_with_a_note(saved, text):
    periods = read_periods(saved(text))
    assert periods.values.tolist() == [[20], [50]]
    assert "not a period" in periods.notes[0]
    assert ("as remarks" in periods.notes[-1]) == (text.startswith("time"))


def test_totals_of_a_frame_and_periods_that_are_named_like_statistics():
    frame = pd.DataFrame({"load:2": [20, 50]}, pd.date_range("2029-04-03", periods=2, freq="2h"))
    frame.loc["Total"] = frame.sum()
    assert read_periods(frame).hours.tolist() == [2, 2]
    doubtful = read_periods({"period": ["a", "b", "both"], "hours": [9, 15, 24], "load:2": [20, 50, 70]})
    assert len(doubtful.names) == 3 and any("row 2: the row is the sum" in note for note in doubtful.notes)
    assert len(read_periods({"period": ["min", "average", "max"], "load:2": [20, 30, 50]}).names) == 3


def test_the_result_says_how_the_periods_were_read(saved):
    day = pf.OPF(GRID, pf.DC(), periods=saved("time,period,load (MW)\n06:00,1,50\n06:15,2,80\n")).solve()
    assert day.objective == pytest.approx(0.25 * 12 * 130)
    assert any(note.endswith("day.csv. Each lasts 0.25 h, by the column 'time'.") for note in day.notes)


def test_a_period_may_widen_both_limits_of_a_store():
    net = two_buses(10)
    pp.create_poly_cost(net, 0, "ext_grid", 1)
    limits = {"min_p_mw": 0, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0}
    pp.create_storage(net, 1, 0, 20, soc_percent=0, controllable=True, **limits)
    table = {"ext_grid:0 price": [10, 70], "storage:0 max_p_mw": [6, 0], "storage:0 min_p_mw": [0, -5]}
    assert pf.OPF(net, pf.DC(), periods=table).solve().objective == pytest.approx(15 * 10 + 5 * 70)


def test_a_storage_rating_that_a_period_cannot_lift_is_named():
    store = [2, 0, 0, 20, 40, 30, 25, 0.8, 0.9, 60, 0, 0, 0, 0, 0, 0, 1]  # it charges at most 30 MW
    grid = pf.load(triangle() | {"storage": np.array([store], float)})
    assert not profiles_in(grid, read_periods({"storage:1 max_p_mw": [30, 0]})).notes
    assert "still hold: storage:1" in profiles_in(grid, read_periods({"storage:1 max_p_mw": [45, 0]})).notes[0]
