"""What an operator meets on a whole job: a small feeder's figures, a start with taps, and a report without a plan."""

import html
import re

import numpy as np
import pytest
from pypower.api import case9
from raw_files import raw, transformer, winding

import powerforms as pf
from powerforms.formats.powsybl import taps as powsybl_taps


def words_of_report(grid, result, folder, **options):
    pf.report(grid, result, path := folder / "plan.html", workers=1, **options)
    page = re.sub(r"<(script|style).*?</\1>", "", path.read_text(), flags=re.S)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def test_a_redispatch_of_a_few_kilowatts_is_shown(tmp_path):
    """The case is scaled to a thousandth. Unit 3 is scheduled at 85 kW, and may give only 82 kW."""
    case = case9()
    case["baseMVA"], case["gen"] = 0.1, case["gen"].astype(float)
    case["bus"][:, 2:4] /= 1000
    case["gen"][:, [1, 2, 3, 4, 8, 9]] /= 1000
    case["branch"][:, 5:8] /= 1000
    case["gen"][2, 8] = 0.082
    plan = pf.OPF(case, objective="redispatch").solve(workers=1)
    assert "generator 3: -0.0030 MW, to 0.0820" in str(plan)
    words = words_of_report(case, plan, tmp_path)
    assert "0.0850 0.0820 -0.0030" in words
    assert "Nothing needs to change" not in words


def with_tap_and_shunt(folder):
    shunt = "3,1,0,1,1.05,0.95,0,100,'',120,4,30"
    return raw(folder, transformer=transformer(winding(ratio=0.95, control=1)), swshunt=[shunt])


def test_a_start_with_moved_taps_and_shunts_is_kept_when_the_time_has_run_out(tmp_path):
    problem = pf.OPF(with_tap_and_shunt(tmp_path), objective="losses", taps="all", shunts="all")
    plan = problem.solve(workers=1)
    assert len(plan.taps) == len(plan.shunts) == 1
    again = pf.certify(problem, start=plan, time_limit=1e-3, workers=1)
    assert again.objective == pytest.approx(plan.objective, rel=1e-6)
    assert not any("start was not used" in note for note in again.notes)


def test_all_positions_of_a_tap_are_converted_at_once(tmp_path, monkeypatch):
    """A conversion for each position took longer than the whole solve."""
    calls, convert = [], powsybl_taps.two_ports
    monkeypatch.setattr(powsybl_taps, "two_ports", lambda *given: calls.append(1) or convert(*given))
    (tap,) = pf.load(with_tap_and_shunt(tmp_path)).given.regulators().taps.values()
    assert np.sort(tap.ratio) == pytest.approx(np.linspace(0.9, 1.1, 33))
    assert len(calls) == 1


def test_a_report_without_a_plan_does_not_pass_the_source_off_as_a_period(tmp_path):
    nothing = pf.OPF(case9(), periods={"time": ["night", "peak"], "load_factor": [1, 5]}).solve(workers=1)
    assert nothing.objective is None
    words = words_of_report(case9(), nothing, tmp_path, state="peak")
    assert "in state peak" not in words
    assert "the source's own loads" in words
