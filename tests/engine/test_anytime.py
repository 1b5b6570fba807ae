"""Interruptions, dying workers, other executors, and starting from a saved result."""

import concurrent.futures as cf
import json
import os
import signal
import subprocess
import sys

import attrs
import distributed
import loky
import pytest
from grids import RING, case, pglib
from jupyter_client.manager import start_new_kernel

import powerforms as pf
from powerforms.cli.main import main
from powerforms.engine.bounding.bounding import Bounding
from powerforms.engine.bounding.choice import relaxation_for
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.job import Search
from powerforms.formulations import qc_cycles
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import limited
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import Batches, run_jobs

pytestmark = pytest.mark.wall_clock

OPTIMUM = 15174.03  # of switching on case5_pjm; with all closed it costs 17551.89


def once_there_is_a_plan(action):
    done = []

    def progress(_, cost, bound):
        if cost and bound and not done:
            done.append(action())

    return progress


def assert_sound(solution):
    assert solution.ac_feasible
    assert solution.lower_bound <= OPTIMUM + 0.01
    assert OPTIMUM - 0.01 <= solution.objective <= 17551.9


def test_opf_closes_its_own_gap():
    solution = pf.certify(pf.OPF, pglib("case5_pjm"), gap=0.002, time_limit=120, workers=1)
    assert solution.status == "optimal"
    assert 17551.89 * 0.998 <= solution.lower_bound <= 17551.89
    bounds = [bound for _, _, bound in solution.history if bound]
    assert bounds == sorted(bounds)


def test_no_time_gives_no_claim():
    solution = pf.certify(pf.OTS, RING, time_limit=0, workers=1)
    assert (solution.status, solution.objective, solution.lower_bound) == ("unknown", None, None)


def test_an_infeasible_case_is_proven_so_and_explained():
    solution = pf.certify(pf.OTS, case([0, 100], [(1, 300, 10)], [(1, 2, 0.1, 30, 30)] * 2), workers=1)
    assert (solution.status, solution.objective, solution.lower_bound) == ("infeasible", None, None)
    assert set(solution.violations.limit) == {"rating"}
    assert solution.violations.needed.to_numpy() == pytest.approx(51, abs=1.5)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_leaves_the_best_result_so_far(workers):
    progress = once_there_is_a_plan(lambda: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        solution = pf.certify(pf.OTS, pglib("case5_pjm"), gap=0, progress=progress, workers=workers)
    finally:
        signal.signal(signal.SIGINT, previous)
    assert solution.status == "interrupted"
    assert_sound(solution)


def test_a_local_worker_dies_midway():
    def kill():
        os.kill(next(iter(loky.get_reusable_executor(reuse=True)._processes)), signal.SIGTERM)

    solution = pf.certify(
        pf.OTS, pglib("case5_pjm"), gap=0.01, time_limit=120, progress=once_there_is_a_plan(kill), workers=2
    )
    assert solution.status == "optimal"
    assert "A task failed" in solution.notes[0]
    assert_sound(solution)


def test_a_dask_cluster_with_a_worker_killed_midway(capsys):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        victim = cluster.workers[0]
        victim.close_gracefully()  # Dask then starts no replacement, whose imports would take many seconds
        progress = once_there_is_a_plan(lambda: os.kill(victim.pid, signal.SIGKILL))
        solution = pf.certify(pf.OTS, pglib("case5_pjm"), gap=0.01, time_limit=120, progress=progress, executor=client)
        assert len(client.run(os.getpid)) == 1
        assert solution.status == "optimal"
        assert_sound(solution)
        assert pf.tighten(pf.OPF(RING, pf.SOC()), rounds=1, executor=client).angle_reduction > 0.5
        capsys.readouterr()
        assert main(["ots", str(RING), "--json", "--gap", "0.05", "--scheduler", cluster.scheduler_address]) == 0
        assert json.loads(capsys.readouterr().out)["open_branches"] == [5]


def test_separation_runs_on_an_executor(monkeypatch):
    monkeypatch.setattr(qc_cycles, "_CHUNK", 1)
    with cf.ThreadPoolExecutor(1) as executor:
        solution = pf.OPF(pglib("case14_ieee__sad"), pf.QCCycles()).solve(executor=executor)
    assert solution.lower_bound == pytest.approx(2412.89, rel=1e-5)


def test_a_script_without_a_main_guard(tmp_path):
    script = f"""
import powerforms as pf
print("started")
class Mine(pf.SOC):
    pass
print(pf.tighten(pf.OTS({str(RING)!r}, Mine()), rounds=1, workers=2).angle_reduction > 0.3)
"""
    (tmp_path / "script.py").write_text(script)
    result = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert (result.stdout, result.stderr) == ("started\nTrue\n", "")


def test_a_notebook_with_a_class_of_its_own(tmp_path, monkeypatch):
    for variable in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    cell = f"""
import powerforms as pf
class Mine(pf.OTS):
    pass
plan = pf.certify(Mine, {str(RING)!r}, workers=2, time_limit=120, gap=0.05)
assert (plan.status, plan.open_branches, plan.notes) == ("optimal", [5], [])
plan
"""
    manager, client = start_new_kernel(cwd=tmp_path)
    messages = []
    try:
        reply = client.execute_interactive(cell, output_hook=messages.append, timeout=180)["content"]
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert reply["status"] == "ok", reply
    (shown,) = (message["content"] for message in messages if message["msg_type"] in ("execute_result", "stream"))
    assert "optimal" in shown["data"]["text/html"]


def test_a_saved_result_is_checked_and_not_trusted(tmp_path):
    plan = pf.OTS(RING).solve(workers=1)
    attrs.evolve(plan, objective=1.0, lower_bound=1e9).save(tmp_path / "plan.json")
    resumed = pf.certify(pf.OTS, RING, start=tmp_path / "plan.json", gap=0.05, workers=1)
    assert resumed.history[0][1] == pytest.approx(plan.objective, rel=1e-6)
    assert resumed.lower_bound <= plan.objective
    for network, options, start, cause in (
        (pf.load(RING).with_load(1.1), {}, plan, "violates balance"),
        (RING, {}, attrs.evolve(plan, open_branches=[]), "violates"),
        (RING, {"switchable": [1]}, plan, "does not allow"),
        (pglib("case5_pjm"), {}, plan, "does not fit"),
    ):
        with pytest.raises(pf.InputError, match=cause):
            pf.certify(pf.OTS, network, start=start, workers=1, **options)


@pytest.mark.parametrize(("name", "optimum"), [("case5_pjm", OPTIMUM), ("case14_ieee__sad", 2727.46)])
def test_a_poor_plan_as_the_cutoff_never_lifts_the_bound_past_the_optimum(name, optimum):
    """The reported bound is capped by the plan, which would hide a wrong one. Here the search finds nothing."""
    problem = pf.OTS(pglib(name))
    ac = ACModel(problem.build())
    with limited(None, work_limit=2) as clock:
        search = Search(ac, ac.switching, clock, 1, 0)
        search.wind_up()
        bounding = Bounding(relaxation_for(ModelSpec(problem), ac.model), search, clock, 0, 1)
        jobs = [search, Batches(bounding.steps())]
        run_jobs(Pool(workers=1), jobs, clock, lambda: bounding.bound > 0.9995 * optimum)
    assert search.cost > 1.01 * optimum
    assert 0.75 * optimum < bounding.bound <= optimum + 0.01
