"""The schema of a result, its JSON form, and the tables of levers and limits in each front end."""

import html
import json
import math
import re
from pathlib import Path

import attrs
import numpy as np
import pytest
import reference_page
from grids import triangle

import powerforms as pf
from powerforms.results.columns import from_rows
from powerforms.results.schema import KEYS, TABLES

RELEASED = Path(__file__).parents[1] / "data" / "third" / "taps.json"


def rows(name, *values):
    columns = ["id", *(column.name for column in TABLES[name].columns)]
    return from_rows(name, [dict(zip(columns, row, strict=True)) for row in values])


def with_levers_and_limits(result, first=None, second=None):
    levers = rows(
        "levers", (2, "<Shed>", 12.5, 0.0, "MW", None, first), (3, "Battery", -4.0, 0.0, "MW", 1, second)
    )  # fmt: skip
    limits = rows(
        "limits",
        ("South", "South", 10.0, -50.0, 50.0, None, None, "MW", first),
        ("North", "North", 80.0, -math.inf, 100.0, 99.0, 2, "MW", second),
    )
    return attrs.evolve(result, levers=levers, limits=limits)


def words_of_report(result, path):
    pf.report(triangle(), result, path, workers=1)
    page = path.read_text(encoding="utf-8")
    body = page[page.index("<body>") : page.index('<section id="origin"')]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


@pytest.fixture(scope="module")
def plan():
    return pf.OPF(triangle()).solve()


def test_the_reference_page_is_current():
    """If this fails, run `python tests/results/reference_page.py`."""
    assert reference_page.PAGE.read_text(encoding="utf-8") == reference_page.current_page()


def test_the_schema_has_every_attribute_and_every_json_key(plan):
    fields = {field.name for field in attrs.fields(pf.Solution) if not field.name.startswith("_")}
    assert fields == {name for name, key in KEYS.items() if not key.is_derived}
    assert set(plan.to_dict()) == {"format", *KEYS}


def test_a_released_file_gets_the_defaults_of_later_keys():
    assert not {"levers", "limits", "statistics", "posed_as"} & json.loads(RELEASED.read_text()).keys()
    result = pf.Solution.load(RELEASED)
    assert (result.statistics, result.posed_as, len(result.levers), len(result.limits)) == ({}, None, 0, 0)
    assert list(result.levers) == ["lever", "value", "given", "unit", "outage", "state"]


@pytest.mark.parametrize(("part", "name"), [(lambda data: data, "status"), (lambda data: data["bus"][0], "vm_pu")])
def test_a_file_without_a_required_entry_is_refused(part, name, plan, tmp_path):
    data = plan.to_dict()
    del part(data)[name]
    (tmp_path / "plan.json").write_text(json.dumps(data))
    with pytest.raises(pf.InputError, match=f"it has no '{name}'"):
        pf.Solution.load(tmp_path / "plan.json")


def test_levers_limits_and_statistics_survive_saving(plan, tmp_path):
    statistics = {"heuristics": {"dive": {"calls": np.int64(2), "gain": math.inf}}}
    result = attrs.evolve(with_levers_and_limits(plan), statistics=statistics)
    result.save(tmp_path / "plan.json")
    again = pf.Solution.load(tmp_path / "plan.json")
    assert again.statistics == {"heuristics": {"dive": {"calls": 2, "gain": None}}}
    assert [repr(row["outage"]) for row in again.to_dict()["levers"]] == ["None", "1"]  # an id, and not 1.0
    assert repr(again) == repr(result)


def test_a_state_has_only_its_own_levers_and_limits():
    day = with_levers_and_limits(pf.OPF(triangle(), pf.DC(), periods=[0.5, 1.0]).solve(), "0", "1")
    assert list(day.in_state(0).levers.lever) == ["<Shed>"]
    assert list(day.in_state(1).limits.index) == ["North"]
    assert "in period 1: North: 80 MW" in repr(day)


def test_the_summary_shows_levers_and_limits_only_if_there_are_any(plan):
    assert not re.search("Levers|Limits", repr(plan) + plan._repr_html_())
    result = with_levers_and_limits(plan)
    text = " ".join(repr(result).split())
    assert "Levers <Shed> 2: from 0 to 12.5 MW" in text
    assert "Battery" not in text  # a corrective move is listed with its remedy
    assert "Limits North: 80 MW (allowed: at most 100.00), at worst 99 MW after the loss of 2 South: 10 MW" in text
    assert "&lt;Shed&gt;" in result._repr_html_()


def test_the_report_shows_levers_and_limits_only_if_there_are_any(plan, tmp_path):
    assert not re.search("Levers|Limits", words_of_report(plan, tmp_path / "plain.html"))
    words = words_of_report(with_levers_and_limits(plan), tmp_path / "report.html")
    assert "Use 1 lever." in words
    assert "<Shed> 2 0 12.5 MW" in words and "Battery" not in words
    assert "North North at most 100.00 80 99" in words
