"""A run with a work limit ends by its counted work, and repeats exactly whatever the wall clock does."""

import concurrent.futures as cf
import itertools
import json
import pickle
import random
import time
from types import SimpleNamespace

import pytest
from grids import RING, pglib
from outage_flows import meshed_case

import powerforms as pf
from powerforms.cli.main import main
from powerforms.runtime import clock, work
from powerforms.runtime.clock import Clock, DefaultSeconds, limit_name, limited
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Batches, run_jobs

pytestmark = pytest.mark.wall_clock  # so that only the work limit turns the counting on


def make_time_erratic(monkeypatch):
    """Let a quarter of the readings of the wall clock jump by minutes."""
    jumps = random.Random(0)
    readings = itertools.accumulate(jumps.choice([0, 0, 1e-3, 300]) for _ in itertools.count())
    monkeypatch.setattr(time, "monotonic", lambda: next(readings))


def outcome(solution):
    values = [entry[1:] for entry in solution.history]
    return solution.objective, solution.lower_bound, solution.open_branches, solution.notes, values


RUNS = {
    "certify": lambda: pf.certify(pf.OTS, pglib("case5_pjm"), work_limit=0.3, workers=1),
    "secure": lambda: pf.OPF(meshed_case(), security="best-effort", outages=[5, 6]).solve(work_limit=0.1, workers=1),
    "highs": lambda: pf.OTS(pglib("case30_ieee"), pf.DC()).solve(solver="highs", work_limit=0.12),
    "scip": lambda: pf.OTS(pglib("case14_ieee"), pf.SOC()).solve(solver="scip", work_limit=0.3),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_wall_clock_does_not_change_the_result(name, monkeypatch):
    steady = RUNS[name]()
    make_time_erratic(monkeypatch)
    erratic = RUNS[name]()
    assert steady.status == "feasible"  # it has a plan, and the limit has ended it
    assert outcome(erratic) == outcome(steady)
    assert erratic.seconds > 300


def test_a_note_names_the_limit_that_ran_out():
    problem = pf.OPF(RING)
    assert "The work limit ran out" in problem.solve(work_limit=0, time_limit=1000).notes[0]
    assert "The time limit ran out" in problem.solve(work_limit=1000, time_limit=0).notes[0]


def test_a_time_limit_that_was_given_also_ends_the_run(monkeypatch):
    now = SimpleNamespace(seconds=0.0)
    for module in (clock, work):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: now.seconds))
    for time_limit, left, name in ((DefaultSeconds(60), 3, "work limit"), (60, 0, "time limit")):
        with limited(time_limit, work_limit=5) as run:
            work.charge(2)
            now.seconds += 61
            assert (run.left, run.wall_seconds, limit_name()) == (left, 61, name)
            assert Clock(1).left == 1  # the work that winds up a run still gets its own allowance
            assert Clock(1000).left == (1000 if left else 3)


def spend(run):
    sent = pickle.loads(pickle.dumps(run))
    before = sent.left
    work.charge(0.25)
    assert sent.left == pytest.approx(max(before - 0.25, 0))


def test_the_work_of_all_workers_counts_together():
    def steps():
        while True:
            yield [(spend, run)] * 3

    with limited(None, work_limit=5) as run, cf.ThreadPoolExecutor(3) as executor:
        job = Batches(steps())
        assert run_jobs(Pool(executor), [job], run, lambda: False) == []
        assert 20 <= job.finished <= 22
        assert 5 <= run.elapsed < 5.6


@pytest.mark.parametrize("limit", [-1, float("nan"), float("inf"), "5", True])
def test_a_bad_limit_is_refused(limit):
    for call in (pf.OPF(RING).solve, lambda **limits: pf.compare(RING, **limits)):
        with pytest.raises(pf.InputError, match="work limit"):
            call(work_limit=limit)


class EarlierSolve(pf.OPF):
    def solve(self, *, time_limit=None, gap=None, workers=None):
        return super().solve(time_limit=time_limit, workers=workers)


def test_cells_are_stored_by_their_work_limit_and_an_earlier_solve_obeys_it(tmp_path):
    def status(**limits):
        return pf.compare(RING, [EarlierSolve], [pf.SOC()], resume=tmp_path / "cells", workers=1, **limits).status[0]

    assert (status(work_limit=0), status(work_limit=5), status(work_limit=0.0)) == ("unknown", "optimal", "unknown")
    assert len(json.loads((tmp_path / "cells").read_text())["cells"]) == 4  # two limits, each with its AC plan


def test_the_command_takes_a_work_limit_in_place_of_its_default(capsys, monkeypatch):
    make_time_erratic(monkeypatch)
    assert main(["opf", str(RING), "-f", "ac", "--work-limit", "5", "--workers", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["seconds"] > 60
    assert main(["remedies", str(RING), "--work-limit", "-1"]) == 2
    assert "work limit" in capsys.readouterr().err
