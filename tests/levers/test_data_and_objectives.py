"""How the data of a lever or a limit is read, recognised again, and counted in the objective."""

import pandas as pd
import pytest
from grids import case

import powerforms as pf

GRID = case([0, 100, 0], [(1, 300, 10), (3, 300, 60)], [(1, 2, 0.1, 200, 360), (3, 2, 0.1, 200, 360)])


class Cable(pf.Lever):
    def __init__(self, **fields):
        self.fields = {"ids": ["a"], "injections": [{2: 1}], "lower": 0, "upper": 30} | fields

    def settings(self, network):
        return pf.LeverSettings(**self.fields)


class Feeder(pf.Limit):
    unit = "MW"

    def quantity(self, flows):
        return flows.at_branches([1]) @ flows.p_from


def bounds_of(**options):
    return pf.tighten(pf.OPF(GRID, pf.SOC(), **options), targets=["voltage"], rounds=1, workers=1)


def test_bounds_know_the_data_of_a_limit_from_an_installed_package():
    installed = type("Installed", (pf.Limit,), {"__module__": "pandas", "unit": "MW", "quantity": Feeder.quantity})
    bounds = bounds_of(limits=[installed(upper=50)])
    pf.OPF(GRID, pf.SOC(), limits=[installed(upper=50)], bounds=bounds).build()
    with pytest.raises(pf.InputError, match="as it was then"):
        pf.OPF(GRID, pf.SOC(), limits=[installed(upper=90)], bounds=bounds).build()


def test_bounds_know_the_settings_that_a_lever_reads_from_a_file(tmp_path):
    class FromFile(pf.Lever):
        def settings(self, network):
            return Cable(upper=float((tmp_path / "mw").read_text())).settings(network)

    (tmp_path / "mw").write_text("1")
    problem = pf.OPF(GRID, pf.SOC(), levers=[FromFile()], bounds=bounds_of(levers=[FromFile()]))
    problem.build()
    (tmp_path / "mw").write_text("90")
    with pytest.raises(pf.InputError, match="as it was then"):
        problem.build()


def test_the_losses_with_a_lever_are_those_of_the_branches():
    plan = pf.OPF(GRID, levers=[Cable()], objective="losses", periods=[1], hours=2).solve()
    losses = 2 * (plan.branch.p_from_mw + plan.branch.p_to_mw).sum()
    assert (plan.objective, plan.periods.cost.sum()) == pytest.approx((losses, losses), abs=1e-4)


def test_the_cost_of_a_period_includes_its_levers():
    plan = pf.OPF(GRID, pf.DC(), levers=[Cable(price_up=4)], periods=[1, 0.5], hours=[0.25, 2]).solve()
    assert plan.periods.cost.tolist() == pytest.approx([0.25 * (70 * 10 + 30 * 4), 2 * (20 * 10 + 30 * 4)], rel=1e-5)


def test_a_series_with_the_ids_in_another_order_is_refused():
    fields = {"ids": ["a", "b"], "injections": [{2: 1}, {3: 1}], "lower": 0}
    upper = pd.Series({"b": 10, "a": 70})
    assert len(pf.LeverSettings(**fields, upper=upper.loc[["a", "b"]])) == 2
    with pytest.raises(pf.InputError, match="upper is a Series whose index has the ids in another order"):
        pf.LeverSettings(**fields, upper=upper)


@pytest.mark.parametrize(("unit", "is_noted"), [("kW", True), ("MW", False), ("pu", False)])
def test_a_unit_that_is_not_converted_gets_a_note(unit, is_noted):
    plan = pf.OPF(GRID, pf.DC(), limits=[Feeder(unit=unit, upper=500)]).solve()
    assert any("override base" in note for note in plan.notes) == is_noted


def test_a_limit_takes_its_values_by_the_time_stamps_of_the_periods():
    times = pd.date_range("2030-01-01", periods=2, freq="h")
    periods = pd.DataFrame({"load_factor": [1, 0.9]}, times)
    plan = pf.OPF(GRID, pf.DC(), limits=[Feeder(upper=pd.Series([60, 40], times))], periods=periods).solve()
    assert plan.limits.value.tolist() == pytest.approx([60, 40], abs=1e-3)


def test_bounds_from_the_model_of_all_splits_still_fit_a_problem_with_a_limit():
    lines = [(1, 2, 0.1, 200, 30), (1, 3, 0.1, 200, 30)] * 2 + [(3, 2, 0.1, 200, 30)]
    grid = pf.load(case([0, 100, 0], [(1, 300, 10), (3, 300, 60)], lines))
    options = {"splittable": [1], "switchable": [], "limits": [Feeder(upper=50)], "levers": [Cable()]}
    bounds = pf.tighten(pf.OTS(grid, pf.SOC(), **options), targets=["voltage"], rounds=1, workers=1)
    model = pf.OTS(grid, pf.SOC(), **options, bounds=bounds).build()
    assert len(model.network.buses) > len(grid.buses)
