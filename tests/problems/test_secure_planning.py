"""Security levels of the problems that build something: expansion planning and capacitor placement."""

import json

import pytest
from grids import as_file, case, certified
from usual_rules import broken_limits

import powerforms as pf
from powerforms.cli.main import main


def corridor():
    """100 MW over two lines of 80 MVA, with two more that could be built."""
    grid = case([0, 100], [(1, 300, 10)], [(1, 2, 0.1, 80, 360)] * 4)
    grid["branch"][2:, 10] = 0
    return grid


def test_a_line_is_built_where_that_is_cheaper_than_the_violation():
    grid, options = corridor(), {"candidates": {3: 50, 4: 70}, "security": "best-effort"}
    built, paid = (pf.TNEP(grid, violation_cost=cost, **options).solve(workers=1) for cost in (2, 0.5))
    assert (built.closed_branches, built.objective) == ([3], pytest.approx(50))
    assert paid.closed_branches == []
    assert paid.objective == pytest.approx(0.5 * sum(broken_limits(grid, paid, [1, 2]).values()), rel=1e-4)


def test_a_capacitor_holds_the_band_after_an_outage():
    grid = case([0, 100], [(1, 300, 10)], [(1, 2, 0.1, 300, 360)] * 2)
    band = {"vm_min": 0.985, "vm_max": 1.015}
    assert pf.CAP(grid, **band).solve(workers=1).objective == 0
    plan = certified(pf.CAP, grid, security="best-effort", gap=0.05, work_limit=4, **band)
    assert plan.objective == pytest.approx(1)
    assert pf.contingencies(grid, plan).vm_min_pu.min() > 0.985 - 1e-5


def test_the_command_takes_a_level(tmp_path, capsys):
    flags = ["-f", "dc", "--candidates", "3=50,4=70", "--security", "strict", "--json", "--workers", "1"]
    assert main(["tnep", str(as_file(tmp_path, corridor())), *flags]) == 0
    assert json.loads(capsys.readouterr().out)["closed_branches"] == [3]
