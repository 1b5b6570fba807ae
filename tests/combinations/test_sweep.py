"""A sample of the sweep over pairs of options. `python tests/sweep` runs all of it."""

import itertools

import attrs
import pytest
from sweep import manual
from sweep.checks import verdict_on
from sweep.groups import groups_for
from sweep.settings import SETTINGS, pairs
from sweep.sources import grid_of

import powerforms as pf

SAMPLE = [
    ("matpower", ("slack", "radial")),
    ("pandapower", ("enforce_q_limits", "outages", "shunts")),
    ("pypowsybl", ("objective=losses", "periods", "max_open")),
]


@pytest.mark.parametrize(("source", "names"), SAMPLE, ids=[source for source, _ in SAMPLE])
def test_a_sample_of_the_sweep_is_clean(source, names, monkeypatch):
    monkeypatch.setattr("sweep.checks._WORK", 0.8)
    verdict = verdict_on(source, 0, names)
    assert (verdict.outcome, verdict.faults) == ("plan", [])


def test_the_sweep_has_every_option():
    others = {"network", "formulation", "bounds"}
    assert {name for name in attrs.fields_dict(pf.OTS) if not name.startswith("_")} - others == {
        setting.option for setting in SETTINGS
    }


@pytest.mark.filterwarnings("ignore")
def test_the_sweep_holds_every_pair():
    groups = groups_for(grid_of("matpower", 0), 0, 6)
    assert {pair for group in groups for pair in itertools.combinations(group, 2)} == set(pairs())


def test_the_manual_has_the_refusals_that_the_sweep_meets():
    assert manual.page_with(manual.table()) == manual.PAGE.read_text(encoding="utf-8")
