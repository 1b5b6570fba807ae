"""By default a test has one worker and counts work in place of seconds, so it runs the same on every machine.

That holds for every time limit in it, also for the defaults and for those of the programs that it runs. A test of the
time limit itself has the mark `wall_clock`, and a test of workers asks for them.
"""

import contextlib
import functools
import gc
import os
import pickle
import sys

import pytest

from powerforms.runtime import work

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "LOKY_MAX_CPU_COUNT"):
    os.environ.setdefault(name, "1")
os.environ.setdefault("MPLBACKEND", "agg")


def pytest_configure(config):
    config.addinivalue_line("markers", "wall_clock: time limits count real seconds in this test")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    with contextlib.nullcontext() if item.get_closest_marker("wall_clock") else work.counting():
        return (yield)


def pytest_collection_finish():
    _copy_pandapower_nets("create_empty_network")
    _copy_pandapower_nets("sorted_from_json")  # it reads each of the example cases
    # The imports leave a million objects, which the garbage collector would otherwise visit again and again.
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


def _copy_pandapower_nets(function_name):
    """Let a function of pandapower make each net once and then return copies, which is many times faster."""
    modules = [module for name, module in sys.modules.items() if name.partition(".")[0] == "pandapower"]
    users = [module for module in modules if function_name in vars(module)]
    if not users:
        return
    make, made = getattr(users[0], function_name), {}

    @functools.wraps(make)
    def copied(*arguments, **options):
        key = repr((arguments, options))
        if key not in made:
            made[key] = pickle.dumps(make(*arguments, **options))
        return pickle.loads(made[key])

    for module in users:
        setattr(module, function_name, copied)
