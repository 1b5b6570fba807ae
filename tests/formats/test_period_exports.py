"""Tables as meters, markets and spreadsheets export them, against hand calculations."""

import openpyxl
import pandas as pd
import pytest
from grids import triangle
from nets import two_buses

import powerforms as pf
from powerforms.building.build import signature
from powerforms.formats.period_tables import read_periods

GRID = pf.load(triangle())


def hours_of(table):
    return read_periods(table).lengths(None, 1).tolist()


def timed(**columns):
    return pd.DataFrame(columns).assign(load_factor=0.8)


def workbook(path, rows, formats=(), title="Sheet"):
    book = openpyxl.Workbook()
    book.active.title = title
    for row in rows:
        book.active.append(row)
    for column, number_format in dict(formats).items():
        for cell in book.active[column][1:]:
            cell.number_format = number_format
    book.save(path / "day.xlsx")
    return path / "day.xlsx"


@pytest.mark.parametrize(
    ("one", "other"),
    [(timed(hour=[1, 2]), timed(day=[1, 2])), ({"load:2": ["40 MW"]}, {"load:2": ["40 kW"]})],
)
def test_bounds_and_resumed_cells_tell_lengths_and_units_apart(one, other):
    assert signature(pf.OPF(GRID, periods=one)) != signature(pf.OPF(GRID, periods=other))


@pytest.mark.parametrize(
    ("head", "cells", "hours"),
    [("hour", ["0100", "0200"], 1), ("hour", [2300, 2400], 1), ("time", ["0000", "0015"], 0.25), ("hour", [0, 10], 10)],
)
def test_a_time_beside_a_date_may_lack_its_colon(head, cells, hours):
    assert hours_of(timed(date="2031-05-04", **{head: cells})) == [hours, hours]


@pytest.mark.parametrize(
    "form",
    [
        "Sun May 04 {}:00:00 UTC 2031",
        "2031-05-04-{}:00",
        "2031 05 04 {}:00",
        "4th of May 2031 at {}:00",
        "2031-05-04t{}:00:00z",
        "2031-05-04 {}h00",
        "2031-05-04 {}00",
        "2031-05-04T{}Z",
        "2031-05-04 {}:0:0",
        "{}:00 CEST",
    ],
)
def test_less_usual_time_stamps(form):
    periods = read_periods(timed(time=[form.format(hour) for hour in (10, 12)]))
    assert periods.hours.tolist() == [2, 2]
    assert periods.names[1].endswith("12:00")


def test_times_of_day_in_two_zones_need_their_date():
    clocks = ["01:00 CET", "03:00 CEST"]
    assert hours_of(timed(date="2031-03-30", time=clocks)) == [1, 1]
    with pytest.raises(pf.InputError, match="several zones"):
        hours_of(timed(time=clocks))


@pytest.mark.parametrize("start", ["2031-03-29 21:00", "2031-10-25 21:00"])
def test_a_regular_index_keeps_its_step_when_the_clocks_change_in_its_last_period(start):
    index = pd.date_range(start, periods=2, freq="3h", tz="Europe/Oslo")
    assert hours_of(pd.Series(0.8, index)) == [3, 3]


@pytest.mark.parametrize("spans", [["06:00-06:29", "06:30-06:59"], ["06:00:00-06:29:59", "06:30:00-06:59:59"]])
def test_a_span_may_end_with_its_last_minute_or_second(spans):
    assert hours_of(timed(time=spans)) == [0.5, 0.5]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (timed(hour=["0000", "0100"]), "say with hours"),
        (timed(settlement_period=range(1, 49)), "say with hours"),
        (timed(date="2031-05-04", trading_period=[1, 2]), "say with hours"),
        (pd.Series(0.8, pd.RangeIndex(4, name="half_hour")), "say with hours"),
        (timed(**{"time (mm:ss)": ["00:00", "05:00"]}), "minutes and seconds"),
        (timed(**{"duration (min)": ["05:00", "05:00"]}), "minutes and seconds"),
    ],
)
def test_short_periods_are_not_taken_as_hours(table, message):
    with pytest.raises(pf.InputError, match=message):
        hours_of(table)


@pytest.mark.parametrize("title", ["demand_kW", "Metered kW by hour", "All in kilowatts"])
def test_kilowatts_anywhere_in_a_title_are_refused(tmp_path, title):
    with pytest.raises(pf.InputError, match="shows no unit"):
        read_periods(workbook(tmp_path, [["hour", "load:2"], [1, 400]], title=title))


def test_the_size_of_a_plant_in_a_title_is_no_unit(tmp_path):
    table = workbook(tmp_path, [["hour", "load:2"], [1, 0.4]], title="The 500 kW pump")
    assert read_periods(table).values.tolist() == [[0.4]]


@pytest.mark.parametrize(
    "formats",
    [{"A": '"HE "0'}, {"A": '00":00"'}, {"B": '0.0"x"'}, {"B": "G/標準"}, {"C": '0\\ "kr"'}, {"C": "[$R$-416]\\ 0"}],
)
def test_number_formats_that_change_no_value(tmp_path, formats):
    table = workbook(tmp_path, [["hour", "load_factor", "gen:2 price"], [1, 0.5, 30], [2, 0.7, 40]], formats)
    periods = read_periods(table)
    assert (periods.names, periods.values.tolist(), hours_of(table)) == (("1", "2"), [[0.5, 30], [0.7, 40]], [1, 1])


def test_a_point_that_could_part_thousands_is_noted():
    assert "decimal point" in " ".join(read_periods({"load:2 (kW)": ["41.200", "39.750"]}).notes)
    assert not read_periods({"load:2": ["41.200", "0.750"]}).notes


def test_a_remark_that_begins_with_total_does_not_remove_its_period():
    table = {"load:2": [40, 45, 50, 135], "remark": ["", "total loss of wind", "", "Total"]}
    assert read_periods(table).values.ravel().tolist() == [40, 45, 50]


def test_a_closing_in_a_table_of_outages_is_refused(tmp_path):
    (tmp_path / "list.csv").write_text("contingency,id,action\nswap,1,trip\nswap,2,Close\n")
    with pytest.raises(pf.InputError, match="line 3: 'Close' under 'action' is no outage"):
        pf.contingencies(GRID, outages=tmp_path / "list.csv")


def test_the_export_of_a_pandapower_net_points_to_apply_plan(tmp_path):
    with pytest.raises(pf.InputError, match="use apply_plan"):
        pf.export(two_buses(), None, tmp_path / "grid.m")
