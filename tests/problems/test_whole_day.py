"""A result over several periods speaks of all of them. Also: planned outages under ramps, and stores that are off."""

import copy

import attrs
import numpy as np
import pandas as pd
import pytest
from grids import case, triangle
from pypower.api import ppoption, runpf

import powerforms as pf
from powerforms.results.columns import table

# The load is highest at noon, but the schedule overloads the line in the morning and in the evening.
SCHEDULE = pd.DataFrame(
    {"load_factor": [0.9, 1.2, 1.0], "gen:2 setpoint_mw": [20, 70, 10]}, index=["morning", "noon", "evening"]
)


def corridor():
    """A lossless line of 60 MVA from the slack to a load of 100 MW, which has a unit of its own."""
    grid = case([0, 100], [(1, 200, 10), (2, 200, 50)], [(1, 2, 0.01, 60, 30)])
    grid["gen"][:, 1], grid["branch"][0, [2, 4]] = (50, 50), 0
    return grid | {"gen_name": np.array(["HILL", "HARBOUR"])}


@pytest.fixture(scope="module")
def day():
    return pf.OPF(corridor(), periods=SCHEDULE, hours=2, objective="redispatch").solve(workers=1)


def test_each_period_has_its_own_redispatch_also_when_saved(day, tmp_path):
    day.save(tmp_path / "day.json")
    for result in (day, pf.Solution.load(tmp_path / "day.json")):
        moves = [result.in_state(name).redispatch.move_mw[2] for name in SCHEDULE.index]
        assert moves == pytest.approx([10, 0, 30], abs=0.02)
        every = result.in_all_states("redispatch")
        assert every.state[2].tolist() == ["morning", "noon", "evening"]
        assert 2 * every.move_mw.abs().sum() == pytest.approx(result.objective, abs=1e-3)
    with pytest.raises(pf.InputError, match="'storage' is no table of a state"):
        day.in_all_states("storage")


def test_the_summary_names_the_period_of_each_move(day):
    lines = {line.partition("in period ")[2].partition(":")[0]: line for line in reversed(repr(day).splitlines())}
    assert "+10.0" in lines["morning"]
    assert "+30.0" in lines["evening"]
    assert "noon" not in lines
    assert "evening; the objective" in repr(day.in_state("evening"))


def test_the_summary_has_the_taps_and_the_load_at_risk_of_later_periods(day):
    states = {name: attrs.evolve(state, new_bridges=[1], exposed_mw=5.0) for name, state in day.states.items()}
    states["noon"] = attrs.evolve(states["noon"], taps=table("taps", [1], [[3], [1.03], [0.0]]), exposed_mw=8.0)
    summary = repr(attrs.evolve(day, states=states, new_bridges=[1], exposed_mw=5.0))
    assert "in period noon: 1: position 3" in summary
    assert "in period noon, the worst: 1 branch whose loss would now island 8 MW" in summary


def test_the_slack_is_measured_from_the_power_flow_of_each_period():
    grid = triangle()
    grid["gen"][:, 1], grid["gen"][:, 5] = (75, 30), (1.04, 1.03)  # the slack's 75 MW are out of date
    plan = pf.OPF(grid, periods=[1, 0.8], objective="redispatch").solve(workers=1)
    assert plan.objective == pytest.approx(0, abs=1e-3)
    assert plan.in_all_states("voltage_setpoints").empty
    for name, factor in (("0", 1), ("1", 0.8)):
        hour = copy.deepcopy(grid)
        hour["bus"][:, 2:4] *= factor
        solved = runpf(hour, ppoption(VERBOSE=0, OUT_ALL=0))[0]
        assert plan.in_state(name).redispatch.setpoint_mw[1] == pytest.approx(solved["gen"][0, 1], abs=1e-4)
    snapshot = pf.OPF(grid, objective="redispatch").solve(workers=1)
    assert snapshot.bus.vm_pu[[1, 3]].tolist() == pytest.approx([1.04, 1.03], abs=1e-4)


def test_a_schedule_for_the_slack_is_kept():
    schedule = {"gen:1 setpoint_mw": [30], "gen:2 setpoint_mw": [60]}
    plan = pf.OPF(corridor(), pf.DC(), periods=schedule, objective="redispatch").solve()
    assert plan.objective == pytest.approx(10, abs=1e-5)


def test_setpoints_without_a_power_flow_are_taken_as_they_stand():
    grid = corridor()
    grid["gen"][:, 1], grid["branch"][0, [3, 5]] = (100, 0), (2, 10)  # the line cannot carry 100 MW at any voltage
    plan = pf.OPF(grid, pf.DC(), periods=[0.1, 1], objective="redispatch").solve()
    assert plan.periods.cost.tolist() == pytest.approx([0, 180], abs=1e-4)
    assert [note[-16:] for note in plan.notes if "no power flow" in note] == ["hese periods: 1."]


@pytest.mark.parametrize(("formulation", "ramp"), [(pf.ACPolar(), 0.1), (pf.DC(), 0), (pf.SOC(), 0.1)])
def test_a_unit_ramps_to_its_least_power_and_stops_for_a_planned_outage(formulation, ramp):
    grid = corridor()
    grid["gen"][0, 8:10], grid["gen"][1, 8] = (60, 30), np.inf
    table = {"gen:1 available": [60, 60, 0, 60, 60]}
    plan = pf.OPF(grid, formulation, periods=table, ramp=ramp).solve(workers=1)
    step = 30 * ramp
    assert plan.in_all_states("gen").p_mw[1].tolist() == pytest.approx([30 + step, 30, 0, 30, 30 + step], abs=1e-3)
    assert any("faster than the ramp" in note for note in plan.notes)


def test_commitment_allows_whatever_ramps_allow_without_it():
    grid = corridor()
    grid["gen"][0, 8:10], grid["gen"][1, 8] = (60, 30), 1000
    options = {"periods": {"gen:1 available": [60, 10, 60]}, "ramp": 0.1}
    for commitment in (False, True):
        plan = pf.OPF(grid, pf.DC(), commitment=commitment, **options).solve()
        assert plan.objective <= 70 * 10 + 230 * 50 + 1e-4


def with_stubborn_store(**changes):
    """While it is on, the store draws 90 Mvar or more, which costs losses."""
    store = {"bus": 2, "ps": 0, "qs": 0, "energy": 1, "capacity": 10, "charge": 5, "discharge": 5, "eta_c": 0.9}
    store |= {"eta_d": 0.9, "mva": 100, "qmin": 90, "qmax": 95, "r": 0.02, "x": 0, "p_loss": 0, "q_loss": 0, "on": 1}
    return triangle() | {"storage": np.array([list((store | changes).values())], float)}


@pytest.mark.parametrize("changes", [{}, {"x": 0.01, "p_loss": 0.5}, {"qmin": 110, "qmax": 120}])
def test_with_commitment_a_store_may_be_off(changes):
    grid, without = with_stubborn_store(**changes), pf.OPF(triangle()).solve().objective
    plan = pf.OPF(grid, commitment=True).solve(workers=1)
    assert (plan.objective, plan.units_off) == (pytest.approx(without, rel=1e-6), ["storage:1"])
    assert plan.storage.energy_mwh.iloc[0] == pytest.approx(1 - changes.get("p_loss", 0) / 0.9, abs=1e-4)
    assert "Units off  storage:1" in repr(plan)
    assert 0.99 * without < pf.OPF(grid, pf.SOC(), commitment=True).solve().lower_bound <= without * (1 + 1e-6)


def test_a_store_that_pays_stays_on_within_its_reactive_limits():
    grid = with_stubborn_store(energy=10, x=0.01)
    plan = pf.OPF(grid, commitment=True).solve(workers=1)
    assert (plan.objective, plan.units_off) == (pytest.approx(pf.OPF(grid).solve().objective, rel=1e-6), [])


def test_a_store_that_cannot_be_off_is_named():
    notes = pf.OPF(with_stubborn_store(q_loss=1), pf.DC(), commitment=True).solve().notes
    assert any("stay on" in note and "storage:1" in note for note in notes)


@pytest.mark.parametrize("ending", ["csv", "md", "tex"])
def test_a_written_table_keeps_its_ids(day, ending, tmp_path):
    path = tmp_path / f"table.{ending}"
    pf.write_table(day.periods, path)
    assert "evening" in path.read_text()


def test_ids_may_repeat_and_row_numbers_are_left_out(day, tmp_path):
    pf.write_table(day.in_all_states("gen"), path := tmp_path / "table.csv")
    assert pd.read_csv(path).id.tolist() == [1, 2] * 3
    pf.write_table(pd.DataFrame({"a": [5, 6]})[1:], path)
    assert path.read_text() == "a\n6\n"
