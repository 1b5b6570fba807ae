"""What each program under `released/` computed when it was released, as a check of its globals and of what it printed.

Plans and the values of single models are held to the solvers' tolerance. A certified bound may end anywhere within the
gap that the program asks for, so that is all that is asked of it.
"""

from pathlib import Path

import pytest

import powerforms as pf

CASE5, CASE5_SWITCHED, CASE5_SOC = 17551.89, 15174.03, 14999.72  # PGLib's, and Guo, Nagarajan and Bodur's
FEEDER, FEEDER_SWITCHED = 0.202677, 0.139551  # MW of losses in Baran and Wu's feeder, as published


def near(value, rel=2e-5, abs=1e-6):
    return pytest.approx(value, rel=rel, abs=abs)


def within_solver_gap(value):
    """An integer solver may stop at a gap of 1e-4."""
    return near(value, rel=2e-4)


def assert_certified(plan, objective, gap, opened=()):
    assert (plan.status, plan.ac_feasible) == ("optimal", True)
    assert plan.objective == near(objective)
    assert plan.objective - 1.001 * gap * abs(objective) <= plan.lower_bound <= plan.objective
    assert plan.open_branches == list(opened)


def assert_meshed_case5(plan, outages):
    """The one opening that pays would leave two bridges."""
    assert_certified(plan, CASE5, 0.01)
    assert plan.actions.empty
    assert plan.new_bridges == []
    assert list(outages.status) == ["violated", "violated", "violated", "ok", "ok", "violated"]
    assert list(outages.loading_percent) == near([147.960, 150.757, 196.123, 90.455, 95.196, 119.348], rel=1e-3)


def assert_feeder(plan, gap):
    """Many trees lie within the gap of the best one, and the run may end at any of them."""
    assert (plan.status, plan.ac_feasible, plan.radial) == ("optimal", True, True)
    assert plan.all_closed == near(FEEDER)
    assert (1 - gap) * plan.objective <= plan.lower_bound <= FEEDER_SWITCHED + 1e-6
    assert plan.objective >= FEEDER_SWITCHED
    assert len(plan.open_branches) == len(plan.closed_branches) > 0


def assert_pandapower_case5(program, gap):
    assert_certified(program.plan, 15054.38, gap, ["line:4"])
    assert program.plan.all_closed == near(17454.06)
    assert list(program.net.res_line.p_from_mw) == near([406.616, 161.519, -358.134, 102.119, 0, -239.314], abs=0.05)


def readme(program):
    assert_certified(program.plan, CASE5_SWITCHED, 0.001, [5])
    assert program.plan.saving == near(CASE5 - CASE5_SWITCHED)
    assert program.printed[-1][0] == near(14999.79)


def second_readme(program):
    assert_meshed_case5(program.plan, program.printed[1][0])
    assert program.printed[-1][0] == near(14999.79)


def manual_pandapower(program):
    cost, prices = program.printed[0]
    assert cost == near(17454.06)
    assert list(prices) == near([16.9104, 26.5628, 30, 39.7067, 10], rel=1e-4)
    assert_pandapower_case5(program, 0.01)


def pandapower_workflow(program):
    assert program.printed[0] == ("All lines closed: 17454.06",)
    assert_pandapower_case5(program, 0.001)


def combine(program):
    assert list(program.table.lower_bound) == near([5881.20, 5922.14, 5930.97])
    assert list(program.table.best_plan) == near(3 * [5959.31])


def load_shedding(program):
    shed = {words[0]: float(words[1]) for words in (line.split() for line, _ in program.printed)}
    assert shed == near({"DC": 127.47, "SOC": 76.39, "QCCycles": 76.46, "SDP": 107.58, "ACPolar": 130.82}, abs=0.02)
    assert list(program.printed[-1][1]) == near([0, 0, 0, 0.204, 0], abs=0.002)


def new_relaxation(program):
    assert program.printed[0][0]
    assert list(program.table.lower_bound) == within_solver_gap(2 * [10194.91, 10199.22])


def second_manual_extending(program):
    (check,), (table,), (extended, generation), (hosting,), (noon, night, ramp) = program.printed
    assert check
    assert list(table.lower_bound) == within_solver_gap(4 * [CASE5_SOC])
    assert list(table.best_plan) == near([CASE5, CASE5, CASE5_SWITCHED, CASE5_SWITCHED])
    assert extended.lower_bound == within_solver_gap(15873.11)
    assert list(generation) == near([0.4, 1.1, 2.554, 0, 6], abs=0.01)
    assert_certified(hosting, -445.541, 0.01)
    assert program.day.objective == near(26501.99)
    assert list(noon.p_mw) == near([40, 170, 175.941, 100, 520.336], abs=0.02)
    assert list(night) == near([0, 0.7, 0.7594, 0, 5.5821], abs=2e-4)
    assert list(ramp) == near([0, 496.46, 1983.88, 2889.02, 0], abs=0.5)


def second_manual_python(program):
    assert program.plan.objective == near(CASE5)
    assert program.relaxed.lower_bound == within_solver_gap(14999.79)
    for plan in (program.best, program.again):
        assert_certified(plan, CASE5_SWITCHED, 0.005, [5])
        assert list(plan.gen.p_mw) == near([40, 170, 204.018, 0.487, 592.402], abs=0.02)
        assert list(plan.bus.lam_p) == near([15.222, 29.950, 30, 40, 10], abs=0.01)
    assert pf.OPF("switched.m").solve().objective == near(CASE5_SWITCHED)

    diagnosis, tightened = program.printed[2][0], program.printed[-1][0]
    assert diagnosis.status == "infeasible"
    assert diagnosis.violations.needed.to_dict() == near({4: 253.698}, rel=1e-3)
    assert program.bounds.voltage_reduction > 0.7
    assert program.bounds.angle_reduction > 0.98
    assert list(program.bounds.branch.status) == [*4 * ["closed"], "open", "closed"]
    assert 15145 <= tightened.lower_bound <= CASE5_SWITCHED + 0.01

    assert list(program.table.lower_bound) == within_solver_gap(2 * [CASE5_SOC, 15001.86])
    assert list(program.levels.all_closed) == near([14264.04, CASE5])
    assert list(program.levels.objective) == near([12717.91, CASE5_SWITCHED])
    assert all(Path(name).stat().st_size for name in ("table.tex", "gaps.png", "levels.png", "grid.png", "history.png"))


def second_manual_security(program):
    assert program.dispatch.objective == near(22896.03)
    assert_meshed_case5(program.plan, program.printed[1][0])
    best = program.printed[2][0].query("rank == 1")
    assert list(best.actions) == [0, 1]
    assert list(best.objective) == near([CASE5, CASE5])


def second_manual_closing(program):
    assert_feeder(program.plan, 0.05)


def second_radial_feeder(program):
    assert_feeder(program.plan, 0.1)
    assert program.net.res_line.pl_mw.sum() == near(program.plan.objective)


def second_battery_day(program):
    assert_certified(program.day, 82019.32, 0.01)
    assert list(100 * program.day.variables["stored"]) == near([172, 400, 400, 294, 249, 112, 0, 0], abs=1)


def second_own_switching(program):
    assert_certified(program.plan, -50.2471, 0.01, [5])
    assert program.plan.all_closed == near(-43.032)
    assert program.plan.variables["growth"][0] == near(0.502471)


def second_raw_to_secure_plan(program):
    plan = program.plan
    assert (plan.security, plan.open_branches) == ("no-worse", ["L-2-4-01"])
    assert plan.objective == near(0.7914, abs=1e-3)
    # The release took the file's 45 MVA for a current, and so found 37.35. The true grid has several local optima.
    assert 57.5 < plan.all_closed < 58.1
    assert 0.999 * plan.objective <= plan.lower_bound <= plan.objective
    assert program.printed[1][0].to_dict() == {"ok": 19}
    assert pf.load("switched.raw").closed_as_given.sum() == 19
