"""A table beyond the limits is refused while it is read, with little memory."""

import tracemalloc

import openpyxl
import pytest

import powerforms as pf
from powerforms.basics.files import decoded, decoded_lines
from powerforms.formats import list_tables, spreadsheet
from powerforms.formats.cost_lists import read_costs
from powerforms.formats.period_tables import read_periods


@pytest.mark.parametrize(
    ("read", "row", "count", "cause"),
    [
        (read_periods, "1,0.75\r\n", 2_000_000, "more periods than the limit of 10,000"),
        (read_periods, "0.75,", 6_000_000, "a line is longer"),
        (read_costs, "1," * 999 + "1\n", 8000, "more cells than the limit"),
    ],
    ids=["long", "one line", "wide"],
)
def test_a_huge_text_is_refused_without_being_parsed(tmp_path, read, row, count, cause):
    (tmp_path / "huge.csv").write_bytes(row.encode() * count)
    tracemalloc.start()
    try:
        with pytest.raises(pf.InputError, match=cause):
            read(tmp_path / "huge.csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * len(row) * count


def test_a_long_workbook_is_refused_before_it_is_opened(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    for row in range(30):
        book.active.append([row, 20])
    book.save(tmp_path / "costs.xlsx")
    monkeypatch.setattr(list_tables, "_LIMITS", spreadsheet.Limits(30, 60, "too long"))
    assert len(read_costs(tmp_path / "costs.xlsx")) == 30
    monkeypatch.setattr(list_tables, "_LIMITS", spreadsheet.Limits(29, 60, "too long"))
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(pf.InputError, match="too long"):
        read_costs(tmp_path / "costs.xlsx")


@pytest.mark.parametrize(
    "periods", [range(10**12), {"load_factor": range(10**12)}, [1.0] * 10_001], ids=["range", "dict", "list"]
)
def test_too_many_periods_in_memory_are_refused(periods):
    with pytest.raises(pf.InputError, match="more periods than the limit of 10,000"):
        read_periods(periods)


def test_empty_rows_do_not_count_against_the_limit(tmp_path):
    (tmp_path / "day.csv").write_text("hour;load_factor\n1;0,5\n" + ";;\n" * 12_000)
    assert read_periods(tmp_path / "day.csv").values.tolist() == [[0.5]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_lines_are_decoded_like_the_whole_text(encoding):
    data = "Süd\r\n\r\n1\r\r\n2\r3\n€".encode(encoding)
    assert list(decoded_lines(data, "text")) == decoded(data).split("\n") == ["Süd", "", "1", "2", "3", "€"]
