"""The times of a table of periods, against the calendar and pandas' own time zones."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import powerforms as pf
from powerforms.formats.period_tables import read_periods


@pytest.fixture
def read(tmp_path):
    """Read the heads and rows of a CSV file, with a column of load factors added."""

    def reader(heads, *rows):
        (tmp_path / "day.csv").write_text(f"{heads},load_factor\n" + "".join(f"{row},0.7\n" for row in rows), "utf-8")
        return read_periods(tmp_path / "day.csv")

    return reader


def hours(periods):
    return periods.lengths(None, 1.0).tolist()


@pytest.mark.parametrize(
    ("heads", "rows", "expected"),
    [
        ("time,period", "06:00,1|06:10,2|06:20,3", 1 / 6),
        ("No.,Timestamp", "7,2029-04-03T06:00Z|8,2029-04-03T06:30Z", 0.5),
        (",step", "2029-04-03 06:00,0|2029-04-03 06:30,1", 0.5),
        ("time,hour", "2029-04-03 06:30,6|2029-04-03 06:45,6|2029-04-03 07:00,7", 0.25),
        ("time,hour ending", "22:00,23|23:00,24|00:00,1", 1),
        ("utc,local time", "2029-04-03 22:00,2029-04-04 00:00|2029-04-03 22:30,2029-04-04 00:30", 0.5),
        ("Fecha", "2029-04-03 06:00|2029-04-03 08:00", 2),
        ("time", '"April 3, 2029 11:30 p.m."|"April 4, 2029 12:00 a.m."', 0.5),
        ("time", "Tue 3-Apr-29 06:00|Tue 3-Apr-29 09:00", 3),
        ("time", "Tue Apr 3 06:00:00 2029|Tue Apr 3 08:00:00 2029", 2),
        ("time", "3 April 2029 11 PM|4 April 2029 1 AM", 2),
        ("time", "20290403 06:00|20290403 06:15", 0.25),
        ("date", "04.13.2029|04.14.2029", 24),
        ("date,period,hours", "2029-04-03,night,6|2029-04-03,day,18", [6, 18]),
        ("period,hours", "win,10|sum,14", [10, 14]),
        ("time", "20290403T0600|20290403T0615", 0.25),
        ("time", "2029040323|2029040400", 1),
        ("time", "2029-04-03 05:59:59.999|2029-04-03 06:15:00.001", 0.25),
        ("date", "20290403|20290404", 24),
        ("date", "47211|47212", 24),
        ("date,period", "2029-04-03,1|2029-04-04,2", 24),
        ("date", "12/04/2029|13/04/2029", 24),
        ("date", "04/12/2029|04/13/2029", 24),
        ("date (dd/mm/yyyy)", "01/03/2029|01/04/2029", [744, 720]),
        ("date", "01.01.2028|01.02.2028|01.03.2028", [744, 696, 744]),
        ("date", "2029-07-01|2029-08-01|2029-09-01", [744, 744, 720]),
        ("date", "2029-01-31|2029-02-28", [744, 672]),
        ("year,month", "2029,Feb|2029,Mar", [672, 744]),
        ("week", "2029-04-02/2029-04-08|2029-04-09/2029-04-15", 168),
        ("time (min)", "0|1|2", 1 / 60),
        ("time_s", "0|900", 0.25),
        ("time", "0 min|20 min", 1 / 3),
        ("period (30 min)", "1|2", 0.5),
        ("hour,minute", "6,30|6,45|7,0", 0.25),
        ("day,hour", "1,22|1,23|2,0", 1),
        ("day,time", "1,12:00|2,00:00|2,12:00", 12),
        ("Year,Month,Day,Hour,Minute", "2029,4,3,23,30|2029,4,4,0,0", 0.5),
        ("start,end", "22:00,06:00|06:00,22:00", [8, 16]),
        ("start hour,end hour", "0,6|6,24", [6, 18]),
        ("Datum,von,bis", "03.04.2029,23:30,00:00|04.04.2029,00:00,02:00", [0.5, 2]),
        ("Datum von,Datum bis", "03.04.2029 06:00,03.04.2029 06:15", 0.25),
        ("time", "2029-04-03T06:00Z/2029-04-03T06:15Z", 0.25),
        ("end time,hours", "08:00,8|24:00,16", [8, 16]),
        ("time,hours", "00:00-06:00,6|06:00-24:00,18", [6, 18]),
        ("period,duration (min)", "a,15|b,45", [0.25, 0.75]),
        ("period,duration", "a,00:15|b,PT45M|c,2 h", [0.25, 0.75, 2]),
        ("Year,Month,Day,Period", "2020,7,4,9|2020,7,4,10", 1),
        ("Year,Month,Day,Period", "2020,7,4,287|2020,7,4,288|2020,7,5,1", 1 / 12),
        ("Settlement Date,Settlement Period", "30/10/2022,49|30/10/2022,50|31/10/2022,1", 0.5),
        ("date,hour", "2022-03-27,22|2022-03-27,23|2022-03-28,1", 1),
        ("date,hour ending", "2022-11-06,1|2022-11-06,2|2022-11-06,2|2022-11-06,3", 1),
        ("date,hour ending", "2022-03-13,01:00|2022-03-13,02:00|2022-03-13,04:00", 1),
        ("time", "27.03.2016 01:30|27.03.2016 01:45|27.03.2016 03:00", 0.25),
        ("Time (CET/CEST)", "30.10.2022 02:00|30.10.2022 03:00|30.10.2022 04:00", 1),
        ("Time (CET/CEST)", "30.10.2022 00:00 - 30.10.2022 04:00|30.10.2022 04:00 - 30.10.2022 08:00", [5, 4]),
        ("MTU (CET/CEST)", "01/02/2029 00:00 - 02/02/2029 00:00|02/02/2029 00:00 - 03/02/2029 00:00", 24),
    ],
)
def test_the_length_follows_from_the_times(read, heads, rows, expected):
    rows = rows.split("|")
    assert hours(read(heads, *rows)) == pytest.approx(np.full(len(rows), expected))


@pytest.mark.parametrize(
    ("heads", "rows", "cause"),
    [
        ("date", "01/01/2029|01/02/2029|01/03/2029", "line 3: '01/02/2029' could have its day or its month first"),
        ("date", "13/04/2029|04/14/2029", "wrong way round"),
        ("date", "29-04-13|29-04-14", "year first or last"),
        ("date", "3 Apr|4 Apr", "is no time"),
        ("time", "06:00|2029-04-03 07:00", "line 3: .* is no time like the others"),
        ("time", "2029-04-03 06:00Z|2029-04-03 07:00", "no offset from UTC"),
        ("time,hour", "06:00,1|06:15,2|06:30,3", "'hour'.*'time'; the two must agree"),
        ("time,hours", "06:00-07:00,1|07:00-08:00,2", "line 3: .* must agree"),
        ("time,time (min)", "06:00,0|07:00,30", "must agree"),
        ("hours,duration (min)", "1,30|1,30", "must agree"),
        ("hour,hours", "1,0.25|2,0.25", "must agree"),
        ("timestamp,day", "2029-04-03 06:00,1|2029-04-03 07:00,2|2029-04-03 08:00,3", "must agree"),
        ("date,hour", "2029-04-03,1|2029-04-04,2", "either could give the length"),
        ("start,end", "00:00,01:00|04:00,05:00", "gap between 00:00 and 04:00"),
        ("period,length", "a,15|b,30", "unit of 'length' is unclear"),
        ("minutes", "15|30|45|60", "counts them"),
        ("Year,Month,Day,Period", "2029,2,30,1", "'2029-02-30' is no time"),
        ("Year,Month,Day,Period", "2029,2,3,1|2029,2,3,3", "period 3 does not follow"),
        ("date,period", "2029-02-03,1|2029-02-03,2|2029-02-04,1", "say with hours"),
        ("Values for every 15 min\nhour", "1|2", "say with hours"),
        ("time (ms)", "0|1", "say with hours"),
        ("period", "January|February", "say with hours"),
        ("time", "2022-10-23 02:00|2022-10-23 02:00", "repeated"),
        ("time (UTC)", "2022-10-30 01:00|2022-10-30 02:00|2022-10-30 02:00", "repeated"),
        ("Time (CET/CEST)", "27.03.2022 01:00|27.03.2022 02:00", "line 3: the clocks .* skip"),
        ("Time (CET/CEST)", "30.10.2022 01:00|30.10.2022 02:00|30.10.2022 03:00", "gap"),
    ],
)
def test_times_that_are_in_doubt_are_refused(read, heads, rows, cause):
    with pytest.raises(pf.InputError, match=cause):
        hours(read(heads, *rows.split("|")))


@pytest.mark.parametrize("style", ["clock of the start", "clock of the end", "labelled"])
@pytest.mark.parametrize("minutes", [15, 60])
@pytest.mark.parametrize(("day", "length"), [("2027-03-28", 23), ("2027-10-31", 25)])
def test_the_transparency_platform_on_the_days_when_clocks_change(read, day, length, minutes, style):
    step, form = pd.Timedelta(minutes=minutes), "%d.%m.%Y %H:%M"
    starts = pd.date_range(day, periods=length * 60 // minutes, freq=step, tz="Europe/Vienna")
    ends = starts.tz_localize(None) + step if style == "clock of the start" else starts + step

    def written(time):
        return time.strftime("%d/%m/%Y %H:%M:%S (%Z)" if style == "labelled" and 1 <= time.hour <= 2 else form)

    rows = [f"{written(start)} - {written(end)},BZN|AT," for start, end in zip(starts, ends, strict=True)]
    periods = read("MTU (CET/CEST),Area,Intraday Price (EUR/MWh)", *rows)
    assert hours(periods) == [minutes / 60] * len(starts)
    assert periods.names == tuple(starts.strftime("%Y-%m-%d %H:%M%z" if length == 25 else "%Y-%m-%d %H:%M"))


def test_the_empty_row_of_the_hour_that_the_clocks_skip_is_passed_over(tmp_path):
    rows = [f"28.03.2027 0{hour}:00 - 28.03.2027 0{hour + 1}:00,{load}\n" for hour, load in [(1, 5), (2, ""), (3, 6)]]
    (tmp_path / "day.csv").write_text("Time (CET/CEST),load:2\n" + "".join(rows))
    periods = read_periods(tmp_path / "day.csv")
    assert (hours(periods), periods.values.ravel().tolist()) == ([1, 1], [5, 6])
    assert "line 3" in periods.notes[0]


@pytest.mark.parametrize(
    ("index", "expected"),
    [
        (pd.period_range("2029-04-03", periods=2, freq="W"), [168, 168]),
        (pd.period_range("2028", periods=2, freq="Y"), [8784, 8760]),
        (pd.period_range("2029-04-03", periods=1, freq="15min"), [0.25]),
        (pd.timedelta_range("23h", periods=3, freq="30min"), [0.5] * 3),
        (pd.date_range("2027-10-30", periods=2, freq="D", tz="Europe/Oslo"), [24, 25]),
        (pd.date_range("2027-11-07", periods=4, freq="h", tz="America/Denver"), [1] * 4),
        (pd.interval_range(pd.Timestamp("2029-04-03"), periods=2, freq="6h"), [6, 6]),
        (pd.MultiIndex.from_product([[2029], pd.date_range("2029-04-03", periods=2, freq="3h")]), [3, 3]),
        (pd.Index([0, 20], name="minute"), [1 / 3] * 2),
        (pd.Index([datetime.time(23, 30), datetime.datetime(1900, 1, 1)]), [0.5, 0.5]),
    ],
)
def test_the_index_of_a_frame_gives_the_length_also_beside_a_counter(index, expected):
    frame = pd.DataFrame({"load_factor": 0.7}, index)
    assert hours(read_periods(frame)) == pytest.approx(expected)
    counted = read_periods(frame.assign(period=range(1, len(index) + 1)))
    assert (hours(counted), counted.names[0]) == (pytest.approx(expected), "1")


def test_a_frame_may_state_its_lengths():
    lengths = pd.to_timedelta(["20min", "36h"])
    assert hours(read_periods({"load_factor": [1, 1], "duration": lengths})) == pytest.approx([1 / 3, 36])
    assert hours(read_periods(pd.DataFrame({"load_factor": 1, "hours": 0.25}, [0, 4, 8]))) == [0.25] * 3
    with pytest.raises(pf.InputError, match=r"column 'load:2'.* is not a number"):
        read_periods({"load:2": lengths})


@pytest.mark.parametrize("epoch", [datetime.datetime(1899, 12, 30), datetime.datetime(1904, 1, 1)])
@pytest.mark.parametrize(("style", "times"), [("h:mm", [47 / 48, 1, 49 / 48]), ('0 "min"', [0, 30, 60])])
def test_the_times_of_a_workbook_are_what_it_shows(tmp_path, epoch, style, times):
    book = openpyxl.Workbook()
    book.epoch = epoch
    book.active.append(["time", "load_factor"])
    for row, time in enumerate(times, 2):
        book.active.append([time, 0.7])
        book.active.cell(row, 1).number_format = style
    book.save(tmp_path / "day.xlsx")
    assert hours(read_periods(tmp_path / "day.xlsx")) == [0.5] * 3


def test_a_column_that_counts_hours_gives_way_only_to_the_option(read):
    assert read("hour", 1, 2).lengths(None, 0.25).tolist() == [1, 1]
    assert read("period", 1, 2).lengths(None, 0.25).tolist() == [0.25, 0.25]
    assert read("hour", 0, 4).lengths(None, 1).tolist() == [4, 4]
    assert read("hour", 1, 2).note_on_reading(3, 1).endswith("Each lasts 3 h, by the option hours.")


def test_a_date_that_could_be_either_way_round_gets_a_note(read):
    periods = read("time", "04/03/2029 06:00", "04/03/2029 07:00")
    assert hours(periods) == [1, 1]
    assert "04/03/2029 is read as 2029-04-03" in periods.notes[0]
