"""A run does not depend on a console, on the threads of an earlier solve, or on how soon a worker is ready."""

import concurrent.futures as cf
import contextlib
import time

import pytest
from grids import case

import powerforms as pf
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.progress import progress_bar
from powerforms.runtime.scheduling import Batches, run_jobs

# With all branches closed, the weak path through bus 3 holds back the cheap unit.
GRID = case([0, 100, 0], [(1, 200, 10), (2, 200, 40)], [(1, 2, 0.1, 120, 30), (2, 3, 0.1, 9, 30), (1, 3, 0.1, 9, 30)])


def test_highs_follows_a_change_in_its_number_of_threads():
    for threads in (2, 1):
        result = pf.OTS(GRID, pf.DC()).solve(solver="highs", solver_options={"threads": threads})
        assert result.status == "optimal" and result.objective == pytest.approx(100 * 10)


def test_a_job_is_not_charged_for_the_wait_for_a_worker():
    order = []

    def work(name):
        order.append(name)
        time.sleep(0.002)

    def steps(name):
        for _ in range(20):
            yield [(work, name)]

    with cf.ThreadPoolExecutor(1) as executor, Pool(executor) as pool:
        executor.submit(time.sleep, 0.5)
        run_jobs(pool, [Batches(steps("first")), Batches(steps("second"))], Clock(), lambda: False)
    assert order[:21].count("first") > 1


def test_a_progress_bar_needs_no_console():
    with contextlib.redirect_stdout(None), contextlib.redirect_stderr(None):
        assert list(progress_bar(range(3), wanted=True)) == [0, 1, 2]
