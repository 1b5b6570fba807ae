"""What each program under `released/` computed when it was released, as a check of its globals and of what it printed.

Plans and the values of single models are held to the solvers' tolerance. A certified bound may end anywhere within the
gap that the program asks for, so that is all that is asked of it. If a time limit ends the run, it need only be true.
"""

from pathlib import Path

import pytest

import powerforms as pf

CASE5, CASE5_SWITCHED, CASE5_SOC = 17551.89, 15174.03, 14999.72  # PGLib's, and Guo, Nagarajan and Bodur's
FEEDER, FEEDER_SWITCHED = 0.202677, 0.139551  # MW of losses in Baran and Wu's feeder, as published

# These programs would spend their whole time limit on the bound. Their time ends once a plan costs no more than this.
ENDS_AT_COST = {"second_raw_to_secure_plan": 0.7924, "third_manual_security": 149576}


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
    assert -1e-6 <= plan.lower_bound <= plan.objective
    assert program.printed[1][0].to_dict() == {"ok": 19}
    assert pf.load("switched.raw").closed_as_given.sum() == 19


def third_manual_export(program):
    assert program.plan.objective == near(5311.912)
    assert list(program.net.res_bus.p_mw[:3]) == near([-90.120, -134.483, -94.327], abs=0.02)
    assert list(program.net.res_bus.vm_pu) == near(list(program.plan.bus.vm_pu))
    assert pf.OPF("light_load.m").solve().objective == near(1947.473)


def third_manual_extending(program):
    (edited,), (actions, opened_at_noon) = program.printed
    assert edited.objective == near(17405.28)
    assert (program.day.objective, program.day.all_closed) == near((20203.51, 22581.37))
    assert actions.to_dict("index") == {5: {"action": "open", "state": "noon"}}
    assert opened_at_noon == [5]


def third_manual_lists(program):
    table = program.table
    assert (list(table.id), list(table.status)) == (["tower 12", "busbar"], ["violated", "ok"])
    assert list(table.loading_percent) == near([104.7303, 58.3585])
    assert list(table.cut_off_mw) == near([0, 6.1])
    assert list(table.violation_mva) == near([7.1472, 0], abs=1e-3)
    assert program.plan.objective == near(5499.543)


def third_manual_outages(program):
    assert program.plan.objective == near(63352.20)
    table, broken = program.table, program.printed[1][0]
    assert len(table) == 69
    assert list(table.id[table.status == "diverged"]) == [10]
    assert list(table.id[table.violation_mva > 3]) == [7, 9, 13, 27]
    assert list(broken.outage) == [10, 27, 13, 9]
    assert list(broken.limit) == ["power flow", "least voltage", "greatest voltage", "greatest voltage"]
    assert list(broken.value[1:]) == near([0.918985, 1.057731, 1.056420], abs=1e-4)


def third_manual_periods(program):
    (periods, third_hour), (priced,) = program.printed
    assert program.day.objective == near(78491.04)
    assert list(periods.load_mw) == near([1000, 900, 800, 950, 1000])
    assert list(periods.cost) == near([17559.28, 14804.88, 12653.02, 15914.58, 17559.28])
    assert list(third_hour.p_mw) == near([36, 153, 185.444, 0, 429.071], abs=0.02)
    assert priced.objective == near(338085.70)


def third_manual_remedies(program):
    """How far the plan's remedies are cut down depends on the time, so only the limits of their moves are checked."""
    assert program.plan.objective == near(21361.39)
    assert {1, 2, 3} <= set(program.plan.remedies.index)
    most_mw = {1: 4, 2: 17, 3: 52, 4: 20, 5: 60}  # a tenth of each generator's range
    for moves in program.plan.remedies.redispatch:
        assert all(abs(move["move_mw"]) <= most_mw[move["id"]] + 1e-3 for move in moves)
    table = program.table
    assert (list(table.id), list(table.status)) == ([1, 2, 3, 6], ["cleared", "cleared", "remains", "cleared"])
    assert list(table.remaining_mva) == near([0, 0, 50.694, 0], abs=0.05)


def third_manual_report(program):
    assert program.plan.objective == near(CASE5_SWITCHED)
    step = program.printed[0][0].loc[5]
    assert (step.step, step.action, step.loading_branch, step.breaks_limits) == (1, "open", 6, False)
    assert [step.loading_percent, step.vm_min_pu, step.angle_degree] == near([95.196, 1.06414, 1.2516], rel=1e-3)
    assert "15174.03" in Path("plan.html").read_text(encoding="utf-8")


def third_manual_security(program):
    plan = program.plan
    assert program.dispatch.objective == near(22896.03)
    assert (plan.security, plan.ac_feasible, plan.open_branches) == ("best-effort", True, [])
    assert plan.objective == near(149574.80)
    assert plan.lower_bound <= plan.objective
    assert plan.violation_mva == near(31.6556, abs=0.01)
    assert list(plan.remaining.outage) == ["gen:5", "gen:3", "gen:3"]
    assert list(plan.remaining.value[1:]) == near([257.191, 414.465], abs=0.05)
    assert list(program.printed[1][0].query("rank == 1").objective) == near([CASE5, CASE5])


def third_manual_splitting(program):
    """The run may end at any split within its gap. The release found 6763.11, and proved 6629.72."""
    plan = program.plan
    assert (plan.status, plan.ac_feasible, plan.open_branches) == ("optimal", True, [])
    assert plan.all_closed == near(8208.52)
    assert 0.95 * plan.objective <= plan.lower_bound <= 6763.11
    assert plan.objective >= 6629.71
    assert list(plan.splits.new_bus) == [31]


def third_manual_start_pandapower(program):
    (cost, generators), (outages,), (plan, remaining) = program.printed
    assert cost == near(5311.912)
    assert list(generators.p_mw) == near([134.483, 94.327], abs=0.02)
    assert list(outages.status) == [*4 * ["ok"], *2 * ["violated"]]
    assert list(outages.violation_mva) == near([0, 0, 0, 0, 9.532, 105.993], abs=0.01)
    assert_certified(plan, 5312.048, 0.01)
    assert (plan.outages_violated_before, plan.violation_mva, remaining.empty) == (1, near(0), True)
    assert list(program.net.res_bus.vm_pu) == near(list(plan.bus.vm_pu))


def third_manual_start_researcher(program):
    (local,), (bound,), (plan,), (table,) = program.printed
    assert local == near(CASE5)
    assert bound == within_solver_gap(CASE5_SOC)
    assert_certified(plan, CASE5_SWITCHED, 0.01, [5])
    assert list(table.lower_bound) == near([CASE5_SOC, CASE5_SOC, 15001.86, 15873.11, 15873.11, 15874.29])
    assert list(table.best_plan) == near(3 * [CASE5] + 3 * [17668.42])


def third_manual_taps(program):
    plan = program.plan
    assert (plan.objective, plan.all_closed) == near((8177.68, 8208.52))
    assert list(plan.taps.index) == [11, 12, 13, 14, 15, 16, 36]
    assert list(plan.taps.ratio) == near([1.0937, 0.9842, 0.9430, 0.9, 0.9677, 1.0308, 0.9421], abs=2e-3)


def third_simbench_day(program):
    """The program itself compares each period with pandapower's power flow."""
    assert program.plan.objective == near(-89.2369)
    stored_kwh = 1000 * program.plan.storage.groupby("state").energy_mwh.sum()
    assert list(stored_kwh) == near([64.8, 311.5, 0, 0, 311.5, 311.5, 0, 155.8], abs=0.2)
