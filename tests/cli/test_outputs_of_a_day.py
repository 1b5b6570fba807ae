"""The report and the command's files cover every period, no output overwrites an input, and idle flags are named."""

import html
import json
import os
import re
from pathlib import Path

import pandas as pd
import pytest
from grids import as_file, case
from problems.test_whole_day import SCHEDULE, corridor

import powerforms as pf
from powerforms.cli.main import main


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    """It holds grid.m: two lossless lines of 70 MVA, which are the only way to a load of 100 MW and 20 Mvar."""
    monkeypatch.chdir(tmp_path)
    grid = case([0, 100], [(1, 200, 10)], [(1, 2, 0.01, 70, 30)] * 2)
    grid["branch"][:, [2, 4]] = 0
    as_file(tmp_path, grid)


def run(capsys, words):
    status = main(words.split())
    return status, *capsys.readouterr()


def words_in(path):
    page = re.sub(r"<(script|style).*?</\1>", "", Path(path).read_text("utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def test_the_report_has_the_congestion_and_the_redispatch_of_periods_that_it_does_not_draw():
    day = pf.OPF(corridor(), periods=SCHEDULE, hours=2, objective="redispatch").solve(workers=1)
    pf.report(corridor(), day, "day.html", workers=1)
    words = words_in("day.html")
    assert "The grid in period noon" in words
    assert "Redispatch 160 MWh in 2 of 3 periods." in words
    assert "beyond a limit even without an outage: branch 1 in periods morning, evening." in words
    assert "As given, the grid runs at the setpoints of period noon." in words
    assert "evening generator 2 (HARBOUR) bus 2 10.00 40.0" in words
    assert "generator 2 (HARBOUR): +30.0" in repr(day)
    day.save("day.json")
    assert "generator 1 (HILL)" in repr(pf.Solution.load("day.json"))


def test_violations_cover_every_period_and_name_it(capsys):
    flags = "--periods 0.5,1,0.8 --outages 2 -o day.json --violations left.csv --report day.html --export hour.m"
    status, _, errors = run(capsys, f"opf grid.m -f ac --workers 1 {flags}")
    assert (status, errors) == (0, "powerforms: Only period 0, of 3, is in --export. --state picks another.\n")
    left = pd.read_csv("left.csv")
    assert left[["outage", "element", "state"]].to_numpy().tolist() == [[2, 1, 1], [2, 1, 2]]
    assert left.value.tolist() == pytest.approx([abs(100 + 20j), abs(80 + 16j)], rel=0.01)
    assert "outages break a limit or cut a bus off in periods 1, 2." in words_in("day.html")
    assert pf.Solution.load("day.json").options["outages"] == [2]
    assert pf.violations("grid.m", "day.json", [2]).state.tolist() == ["1", "2"]

    _, text, errors = run(capsys, "contingencies grid.m --plan day.json --outages 2 --violations again.csv")
    assert "In period 0: 1 ok.\nIn period 1: 1 violated." in text
    assert "Only period 0, of 3" in errors
    assert Path("again.csv").read_text() == Path("left.csv").read_text()


def test_state_picks_the_period_of_an_export(capsys):
    assert run(capsys, "opf grid.m -f ac --periods 0.5,0.8 --export hour.m --state 1")[::2] == (0, "")
    assert pf.load("hour.m").buses.load.real.sum() == pytest.approx(0.8)
    assert "no period '7'" in run(capsys, "opf grid.m -f ac --periods 0.5,0.8 --export hour.m --state 7")[2]


@pytest.mark.parametrize(
    ("words", "victim"),
    [
        ("opf grid.m -f ac --periods in.csv --violations in.csv", "the table of periods"),
        ("opf grid.m -f ac --periods in.csv -o ./linked.csv", "the table of periods"),
        ("opf grid.m --start in.csv --violations in.csv", "the start"),
        ("opf grid.m -f ac --costs in.csv --export in.csv", "the costs"),
        ("actions grid.m --workers 1 --periods in.csv --csv in.csv", "the table of periods"),
        ("contingencies grid.m --outages in.csv --markdown in.csv", "the list of outages"),
        ("remedies grid.m --plan in.csv --latex in.csv", "the plan"),
        ("contingencies cgmes --csv cgmes/EQ.xml", "a file of the case"),
        ("opf grid.m -f own:Relaxation -o own.py", "the module own"),
        ("opf grid.m -f ac -o new.csv --violations cgmes/../new.csv", "--output"),
    ],
)
def test_no_output_overwrites_an_input_or_another_output(capsys, words, victim):
    Path("cgmes").mkdir()
    files = [Path("in.csv"), Path("own.py"), Path("cgmes/EQ.xml")]
    for file in files:
        file.write_text("precious")
    os.link("in.csv", "linked.csv")
    status, _, errors = run(capsys, words)
    assert status == 2
    assert f"would overwrite {victim}:" in errors
    assert {file.read_text() for file in files} == {"precious"}


def test_a_result_may_replace_its_own_start(capsys):
    pf.OPF("grid.m").solve().save("plan.json")
    assert run(capsys, "opf grid.m --start plan.json -o plan.json --gap 0.5 --workers 1")[0] == 0
    assert pf.Solution.load("plan.json").lower_bound is not None


@pytest.mark.parametrize(
    ("words", "warning"),
    [
        ("opf grid.m -f dc --slack shared", "slack has no effect"),
        ("opf grid.m -f dc --flow-limit power", "--flow-limit has no effect"),
        ("opf grid.m -f dc --periods 1,1 --periods 0.5,1", "--periods is given more than once"),
        ("opf grid.m -f dc --periods 1,1 --state 1", "--state has no effect"),
        ("opf grid.m -f dc --periods 3,3 --plot-day day.png", "nothing was made for --plot-day"),
        ("remedies grid.m --outages 1 --corrective-ramp 0.1 --switchable 2", "--switchable has no effect"),
    ],
)
def test_a_flag_without_effect_is_named_once(capsys, words, warning):
    _, text, errors = run(capsys, words)
    assert warning not in text
    assert errors.startswith("powerforms: ")
    assert (errors.count(warning), errors.count("\n")) == (1, 1)


def test_the_json_keeps_the_warnings_as_notes(capsys):
    _, text, errors = run(capsys, "opf grid.m -f dc --slack shared --flow-limit power --json")
    warnings = [line.removeprefix("powerforms: ") for line in errors.splitlines()]
    assert len(warnings) == 2
    assert set(warnings) <= set(json.loads(text)["notes"])
