"""Periods, ramps, storage and commitment, against PYPOWER, published figures, enumeration and runpp."""

import copy
import itertools
import json

import attrs
import cvxpy as cp
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from bound_alone import assert_true_bound
from grids import as_file, case, certified, name_of, pglib, pypower_cost, triangle
from nets import two_buses
from outage_flows import excess
from pandapower.control import ConstControl
from pandapower.timeseries import DFData
from programs import confine
from scipy.optimize import linprog

import powerforms as pf
from powerforms.cli.main import main
from powerforms.engine.heuristics import representative_periods as stand_in
from powerforms.engine.heuristics import settings

# bus, ps, qs, energy, its rating, charge, discharge, their efficiencies, MVA, qmin, qmax, r, x, p_loss, q_loss, status
STORE = [2, 0, 0, 20, 40, 30, 25, 0.8, 0.9, 60, 0, 0, 0, 0, 0, 0, 1]


def at_load(grid, factor):
    other = copy.deepcopy(grid)
    other["bus"][:, 2:4] *= factor
    return other


def with_store(**changes):
    names = "bus ps qs energy capacity charge discharge eta_c eta_d mva qmin qmax r x p_loss q_loss status"
    return triangle() | {"storage": np.array([list((dict(zip(names.split(), STORE, strict=True)) | changes).values())])}


def stored(solution, tmp_path):
    solution.save(tmp_path / "day.json")
    return pf.Solution.load(tmp_path / "day.json")


def test_unlinked_periods_are_the_sum_of_their_hours_and_prices_stay_per_mwh():
    grid, table = triangle(), {"load_factor": [0.5, 1.2], "gen:1 available": [250, 60], "gen:2 price": [10, 50]}
    hours = [at_load(grid, 0.5), at_load(grid, 1.2)]
    hours[0]["gencost"][1, 5], hours[1]["gencost"][1, 5], hours[1]["gen"][0, 8] = 10, 50, 60
    day = pf.OPF(grid, periods=table, hours=[0.5, 3]).solve()
    assert day.periods.cost.tolist() == pytest.approx(np.array([0.5, 3]) * list(map(pypower_cost, hours)), rel=1e-5)
    assert day.objective == pytest.approx(day.periods.cost.sum())
    assert day.periods.load_mw.tolist() == pytest.approx([50, 120])
    assert [day.in_state(at).bus.lam_p[3] for at in (0, 1)] == pytest.approx([10, 50], rel=1e-5)


def test_losses_are_in_mwh():
    day = pf.OPF(triangle(), periods=[0.5, 1], hours=2, objective="losses").solve()
    losses = [(state.branch.p_from_mw + state.branch.p_to_mw).sum() for state in day.states.values()]
    assert day.objective == pytest.approx(2 * sum(losses), rel=1e-5)
    assert "losses, in MWh, over 2 periods and 4 h" in str(day)


def test_ramps_give_the_published_cost():
    """That of ExaModelsPower's test of its multi-period OPF."""
    options = {"periods": [1, 0.9, 0.8, 0.95, 1], "ramp": 0.1}
    assert pf.OPF(pglib("case5_pjm"), **options).solve().objective == pytest.approx(78491.04, abs=0.02)
    halves = pf.OPF(pglib("case5_pjm"), **options | {"ramp": 0.2, "hours": 0.5}).solve()
    assert halves.objective == pytest.approx(78491.04 / 2, abs=0.02)


class Directed(pf.Problem):
    """The store of `STORE` written anew, as an injection with a given direction in each hour."""

    def define(self, model):
        power, energy, cost = model.variable("power", 3, 0, np.where(self.charges, 0.3, 0.25)), 0.2, 0
        for hour, (charges, price) in enumerate(zip(self.charges, self.prices, strict=True)):
            state = model.state(str(hour))
            self.formulation.add_power_flow(state, p_extra=np.array([0, -1 if charges else 1, 0]) * power[hour])
            energy = energy + (0.8 if charges else -1 / 0.9) * power[hour]
            model.add("energy", energy >= 0, energy <= 0.4)
            cost += 100 * np.array([price, 35]) @ state.pg
        model.minimize(cost)


@pytest.mark.parametrize("prices", [(5, 30, 20), (-20, -21, -22)])
def test_storage_equals_the_enumeration_of_its_directions(prices):
    """At negative prices it would pay to charge and discharge at once."""
    ways = itertools.product([False, True], repeat=3)
    kinds = [type("Fixed", (Directed,), {"charges": charges, "prices": prices}) for charges in ways]
    optimum = min(kind(triangle()).solve().objective for kind in kinds)
    problem = pf.OPF(with_store(), periods={"gen:1 price": prices})
    day = problem.solve()
    assert day.objective == pytest.approx(optimum, rel=1e-6)
    table = day.storage
    assert (table.charge_mw * table.discharge_mw == 0).all()
    assert table.p_mw.tolist() == pytest.approx((table.charge_mw - table.discharge_mw).tolist(), abs=1e-4)
    gained = 0.8 * table.p_mw.clip(lower=0) + table.p_mw.clip(upper=0) / 0.9
    assert table.energy_mwh.tolist() == pytest.approx((20 + gained.cumsum()).tolist(), abs=1e-3)
    assert assert_true_bound(problem, optimum, batches=4) > -np.inf
    linear = attrs.evolve(problem, formulation=pf.DC()).solve().storage
    assert np.minimum(linear.charge_mw, linear.discharge_mw).max() < 1e-6


def test_storage_in_dc_is_the_linear_programme():
    prices = np.array([30.0, 5, 20])
    steps = np.tril(np.ones((3, 3)))
    gains, limits = 2 * np.hstack([0.8 * steps, -steps / 0.9]), 3 * [(0, 30)] + 3 * [(0, 25)]
    best = linprog(2 * np.r_[prices, -prices], np.vstack([gains, -gains]), [20] * 6, gains[-1:], [10], limits)
    day = pf.OPF(with_store(), pf.DC(), periods={"gen:1 price": prices}, hours=2, final_soc=0.75).solve()
    assert day.objective == pytest.approx(best.fun + 200 * prices.sum(), rel=1e-6)


@pytest.mark.parametrize(
    "formulation", [pf.ACRectangular(), pf.SOC(), pf.SOCBranchFlow(), pf.QCExtremePoint(), pf.LPAC()], ids=name_of
)
def test_the_converter_of_one_snapshot_has_its_losses_and_its_rating(formulation):
    grid = with_store(r=0.2, x=0.1, p_loss=0.5, q_loss=1, qmin=-30, qmax=30, mva=15)
    plan = pf.OPF(grid).solve()
    row, w = plan.storage.iloc[0], plan.bus.vm_pu[2] ** 2
    squares = row.p_mw**2 + row.q_mvar**2
    assert squares == pytest.approx(15**2, rel=1e-5)
    assert row.p_mw == pytest.approx(0.5 - row.discharge_mw + 0.2 * squares / w / 100, abs=1e-4)
    assert row.energy_mwh == pytest.approx(20 - row.discharge_mw / 0.9, abs=1e-4)
    grid["bus"][1, 2:4] += row.p_mw, row.q_mvar
    assert plan.objective == pytest.approx(pypower_cost({key: grid[key] for key in triangle()}), rel=1e-5)
    other = pf.OPF(with_store(r=0.2, x=0.1, p_loss=0.5, q_loss=1, qmin=-30, qmax=30, mva=15), formulation).solve()
    assert other.objective == pytest.approx(plan.objective, rel=5e-3)
    assert (other.lower_bound or 0) <= plan.objective * (1 + 1e-6)


def test_any_problem_keeps_to_the_stored_energy(tmp_path):
    class Own(pf.Problem):
        def define(self, model):
            self.formulation.add_power_flow(model)
            model.minimize(self.formulation.cost(model))

    path = as_file(tmp_path, with_store(), tail="mpc.time_elapsed = 2;")
    assert Own(path).solve().storage.p_mw.item() == pytest.approx(-20 * 0.9 / 2, abs=1e-4)


def committed_grid():
    """The cheapest unit cannot run at night, and the middle one pays for each start."""
    grid = case([0, 70, 30], [(1, 60, 10), (2, 100, 20), (3, 250, 35)], [(1, 2, 0.08, 400, 360), (2, 3, 0.1, 400, 360)])
    grid["gen"][:2, 9], grid["gencost"][1, [1, 6]] = [45, 20], [150, 100]
    return grid


def test_commitment_equals_enumeration(tmp_path, monkeypatch):
    confine(monkeypatch, tmp_path)
    grid, factors, rates = committed_grid(), [0.3, 0.55, 1.2], []
    for factor in factors:
        rates.append({})
        for on in itertools.product([0, 1], repeat=2):
            hour = at_load(grid, factor)
            hour["gen"][:2, 7] = on
            rates[-1][on] = pf.OPF(hour).solve().objective if np.dot(on, [45, 20]) < 100 * factor else np.inf
    optimum = min(
        2 * sum(rate[on] for rate, on in zip(rates, plan, strict=True))
        + 150 * sum(now[1] > before[1] for before, now in itertools.pairwise(plan))
        for plan in itertools.product(rates[0], repeat=3)
    )
    problem = pf.OPF(grid, periods=factors, hours=2, commitment=True)
    day = stored(problem.solve(work_limit=0.6), tmp_path)
    assert day.objective == pytest.approx(optimum, rel=1e-6)
    assert day.periods.cost.sum() == pytest.approx(optimum, rel=1e-6)
    assert [state.units_off for state in day.states.values()] == [[1], [2], []]
    assert_true_bound(problem, optimum, batches=4)
    assert certified(problem, start=day, gap=0.5).history[0][1] == pytest.approx(optimum, rel=1e-6)
    pf.export(grid, day, tmp_path / "night.m", state="0")
    assert pf.OPF(tmp_path / "night.m").solve().objective == pytest.approx(rates[0][0, 1], rel=1e-6)


def test_a_unit_that_starts_may_jump_to_its_least_power():
    day = pf.OPF(committed_grid(), pf.DC(), periods=[0.3, 0.8], commitment=True, ramp=0.2).solve()
    assert [state.gen.p_mw[1] for state in day.states.values()] == pytest.approx([0, 45 + 0.2 * 15], abs=1e-6)


@pytest.mark.parametrize(("available", "powers"), [(80, [36, 60, 36]), (250, [0, 0, 0])])
def test_a_running_unit_ramps_also_where_its_least_power_varies(available, powers):
    table = {"gen:2 min_p_mw": [10, 60, 10], "gen:1 available": [available] * 3}
    grid = triangle()
    grid["gen"][1, 9] = 10
    day = pf.OPF(grid, pf.DC(), periods=table, commitment=True, ramp=0.1).solve()
    assert [state.gen.p_mw[2] for state in day.states.values()] == pytest.approx(powers, abs=1e-5)


def test_ramps_that_enter_once_broken_give_the_published_cost(monkeypatch):
    monkeypatch.setattr("powerforms.engine.heuristics.ac_model._WIDE_LINK", 1)
    monkeypatch.setattr("powerforms.solvers.methods.lazy_rows._REACH", 0)
    monkeypatch.setattr("powerforms.solvers.local.Local.ipopt", None)
    day = pf.OPF(pglib("case5_pjm"), periods=[1, 0.9, 0.8, 0.95, 1], ramp=0.1).solve()
    assert day.objective == pytest.approx(78491.04, abs=0.02)


@pytest.mark.parametrize(("slack", "factors"), [("single", [0.3, 1.2]), ("shared", [0.3])])
def test_each_period_is_secure_with_its_own_units(slack, factors, monkeypatch, tmp_path):
    confine(monkeypatch, tmp_path)
    grid = committed_grid()
    grid["branch"] = np.vstack([grid["branch"], grid["branch"]])
    grid["branch"][:, 5] = 50
    options = {"security": "strict", "slack": slack, "outages": [1, 2]}
    problem = pf.OPF(grid, periods=factors, commitment=True, **options)
    model = problem.build()
    model.add("given", *(model.variables[f"{at}/on"] == [at, 1] for at in range(len(factors))))
    day = problem.solve(model=model, work_limit=1)
    assert [state.units_off for state in day.states.values()] == [[1], []][: len(factors)]
    for state in day.states:
        assert set(pf.contingencies(grid, day, state=state, tolerance=1e-4).status) == {"ok"}
    if slack == "single":
        assert excess(at_load(grid, 1.2), day.in_state(1)) < 1e-4


@pytest.mark.parametrize(("max_changes", "listed"), [(None, True), (1, True), (2, True), (2, False)])
def test_changes_of_topology_equal_enumeration(max_changes, listed, monkeypatch):
    grid, factors, choices = pglib("case5_pjm"), [0.5, 1, 0.6], [(), (5,), (6,)]
    optimum = min(
        sum(_hour(factor, opened) for factor, opened in zip(factors, plan, strict=True))
        + 3 * sum(len({*now} - {*before}) for before, now in itertools.pairwise([(), *plan]))
        for plan in itertools.product(choices, repeat=3)
        if sum(len({*now} ^ {*before}) for before, now in itertools.pairwise(plan)) <= (max_changes or 0)
    )
    if not listed:
        few = attrs.evolve(settings.SEARCH, most_topologies=3, patience=2)
        for module in ("enumeration", "searches"):
            monkeypatch.setattr(f"powerforms.engine.heuristics.{module}.SEARCH", few)
    problem = pf.OTS(grid, periods=factors, switchable=[5, 6], max_open=1, max_changes=max_changes, open_cost=3)
    assert problem.solve(workers=1).objective == pytest.approx(optimum, rel=1e-6)
    if max_changes == 1:
        assert_true_bound(problem, optimum, batches=6)


def _hour(factor, opened, known={}):  # noqa: B006
    if (factor, opened) not in known:
        known[factor, opened] = pf.OPF(pglib("case5_pjm").with_load(factor).without(opened)).solve().objective
    return known[factor, opened]


def test_typical_periods_stand_for_all_hours_and_keep_the_peak():
    factors = [0.5, 0.51, 0.52, 0.7, 0.71, 0.72, 0.9, 0.91, 0.92, 1.0]
    model = pf.OPF(triangle(), periods=factors, hours=2).build()
    kept = stand_in.typical_periods(model)
    assert sum(kept.values()) == 20
    assert kept[9] == 2
    assert sorted(at // 3 for at in kept) == [0, 1, 2, 3]


def test_one_topology_for_a_day_is_found_by_way_of_typical_periods(monkeypatch, caplog):
    grid, factors = pglib("case5_pjm"), [0.8, 0.9, 1, 0.9, 0.8] * 2
    best = min(sum(_hour(factor, (row,)) or np.inf for factor in factors) for row in range(1, 7))
    few = attrs.evolve(settings.SEARCH, most_topologies=3, patience=2)
    for module in ("enumeration", "searches"):
        monkeypatch.setattr(f"powerforms.engine.heuristics.{module}.SEARCH", few)
    with caplog.at_level("INFO", "powerforms"):
        plan = pf.OTS(grid, periods=factors, max_open=1).solve(workers=1, work_limit=2)
    assert plan.objective == pytest.approx(best, rel=1e-6)
    assert "representative periods" in caplog.text


def test_a_radial_grid_follows_its_load():
    """Two feeders meet, and the open point moves away from the load that is heavy."""
    ring = [(1, 2), (2, 3), (3, 4), (4, 1)]
    grid = case([0, 10, 10, 10], [(1, 250, 12)], [(*ends, 0.1, 400, 360) for ends in ring])
    periods = {"load:2": [60, 5], "load:4": [5, 60]}
    day = pf.OTS(grid, periods=periods, radial=True, max_changes=2, objective="losses").solve(workers=1)
    assert [state.open_branches for state in day.states.values()] == [[2], [3]]
    kept = pf.OTS(grid, periods=periods, radial=True, max_changes=1, objective="losses").solve(workers=1)
    assert kept.in_state(0).open_branches == kept.in_state(1).open_branches


def test_an_export_is_the_case_of_its_period(tmp_path):
    table = {"load:2": [20, 90], "gen:1 available": [250, 50], "gen:2 price": [35, 60]}
    day = stored(pf.OPF(with_store(), periods=table, hours=0.5).solve(), tmp_path)
    for ending in (".m", ".mat"):
        pf.export(with_store(), day, tmp_path / f"late{ending}", state=1)
        assert 0.5 * pf.OPF(tmp_path / f"late{ending}").solve().objective == pytest.approx(day.periods.cost["1"])


def feeder():
    net = two_buses(10)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    limits = {"min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    pp.create_sgen(net, 1, 8, min_p_mw=0, max_p_mw=8, **limits)
    pp.create_storage(net, 1, 0, 10, soc_percent=50, min_e_mwh=1, min_p_mw=-3, max_p_mw=3, **limits)
    net.load["scaling"] = 0.5
    data = DFData(pd.DataFrame({"load": [12.0, 30, 20], "sun": [0.0, 7, 2], "price": [30.0, 10, 90]}))
    for table, variable, name in (
        ("load", "p_mw", "load"),
        ("sgen", "p_mw", "sun"),
        ("poly_cost", "cp1_eur_per_mw", "price"),
    ):
        ConstControl(net, table, variable, 0, profile_name=name, data_source=data)
    return net


def test_a_net_with_profiles_is_confirmed_by_runpp(tmp_path):
    net = feeder()
    assert pf.OPF(net).solve().storage.empty
    assert pf.OPF(net).solve().gen.p_mw["storage:0"] == pytest.approx(-3, abs=1e-5)
    day = stored(pf.runopp(net, periods=net, final_soc="initial"), tmp_path)
    assert net.res_load.p_mw.item() == 6
    assert day.storage.energy_mwh.tolist() == pytest.approx([5, 8, 5], abs=1e-4)
    cost = 0
    for state, load, sun, price in zip(day.states, [6, 15, 10], [0, 7, 2], [30, 10, 90], strict=True):
        pf.apply_plan(net, day, state=state)
        pp.runpp(net, numba=False)
        assert [net.res_load.p_mw.item(), net.res_sgen.p_mw.item()] == pytest.approx([load, sun], abs=1e-5)
        cost += price * net.res_ext_grid.p_mw.item()
    assert day.objective == pytest.approx(cost, rel=1e-6)


def test_a_unit_that_is_off_leaves_the_net_and_comes_back():
    net = two_buses(10)
    pp.create_gen(net, 1, 0, min_p_mw=6, max_p_mw=20, min_q_mvar=-9, max_q_mvar=9)
    net.ext_grid["min_p_mw"] = 0.0
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    day = pf.OPF(net, periods=[0.3, 1], commitment=True).solve(workers=1)
    for state, is_on in enumerate([False, True]):
        pf.apply_plan(net, day, state=state)
        assert net.gen.in_service.item() is is_on


def test_a_pypowsybl_network_gets_the_loads_of_its_period():
    net = pytest.importorskip("pypowsybl").network.create_ieee14()
    before, day = net.get_loads().p0, pf.OPF(net, periods={"load_factor": [0.7, 0.9], "B2-L": [5, 9]}).solve()
    for state, factor, own in (1, 0.9, 9), (0, 0.7, 5):
        pf.apply_plan(net, day, state=state)
        assert net.get_loads().p0.tolist() == pytest.approx([own, *factor * before[1:]])


@pytest.mark.parametrize(
    "text",
    [
        "time,load:2\n2030-06-21 23:30,35.5\n2030-06-22 00:00,70\n",
        "\ufeffMy day\n\nDate;Time;Load 2 (MW);\n21.06.2030;23:30;35,5;\n22.06.2030;00:00;70;\n",
        "time\tload_2\n6/21/2030 11:30 PM\t35.5\n6/22/2030 12:00 AM\t70\n",
        "time,load:2\n47655.9791666667,35.5\n47656,70\n",
        ",load:2\n23:30,35.5\n00:00,70\n",
        "time,load:2\n23:30-24:00,35.5\n00:00-00:30,70\n",
        "time,load:2\n2030-06-21 00:00-00:30,35.5\n2030-06-21 00:30-01:00,70\n",
        "time,load:2\n21.06.2030 23:30 - 22.06.2030 00:00,35.5\n22.06.2030 00:00 - 22.06.2030 00:30,70\n",
        "time,load:2\n2030-06-21 00:00:00-05:00,35.5\n2030-06-21 00:30:00-05:00,70\n",
        "period,hours,load:2 factor\nnight,0.5,50.714286%\nday,0.5,100%\n",
    ],
)
def test_tables_are_read_as_people_save_them(text, tmp_path):
    (tmp_path / "day.csv").write_text(text, encoding="utf-8")
    day = pf.OPF(triangle(), pf.DC(), periods=tmp_path / "day.csv").solve()
    assert day.objective == pytest.approx(0.5 * 12 * (65.5 + 100))


def test_a_date_may_have_its_hour_beside_it():
    table = {"Date": pd.to_datetime(["2030-01-01", "2030-01-02"]), "Hour Ending": [24, 1], "load": [1, 1]}
    assert pf.OPF(triangle(), periods=table).periods.names == ("2030-01-02 00:00", "2030-01-02 01:00")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hour,load\n1,1\n2,1\nlate,2\n", "line 4: 'late' is no number"),
        ("hour,gen:1\n1,80%\n", "percentage needs a head that ends in 'factor'"),
        ("load\n1\n\n0.5\n", "line 3: the row is empty"),
        ("time,load\n0-4,1\n4-8,1\n", "say with hours"),
        ("time,load\n00:00-01:00,1\n02:00-03:00,1\n", "gap between 00:00 and 02:00"),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, cause, tmp_path):
    (tmp_path / "day.csv").write_text(text)
    with pytest.raises(pf.InputError, match=cause):
        pf.OPF(triangle(), periods=tmp_path / "day.csv").build()


def test_a_workbook_on_the_command_line(tmp_path, capsys):
    times = pd.date_range("2030-01-01", periods=2, freq="15min")
    pd.DataFrame({"load_factor": [0.5, 1]}, times).to_excel(tmp_path / "day.xlsx")
    flags = ["-f", "dc", "--json", "--periods", str(tmp_path / "day.xlsx"), "--final-soc", "initial"]
    assert main(["opf", str(as_file(tmp_path, with_store())), *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["objective"] == pytest.approx(0.25 * 12 * 150)
    assert list(result["states"]) == ["2030-01-01 00:00", "2030-01-01 00:15"]


def stamped(*times):
    return pd.DataFrame({"load_factor": 1.0}, pd.to_datetime([f"2030-01-01 {time}" for time in times]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"periods": {"load:9": [1]}}, "name no load or unit of case: 'load:9'"),
        ({"periods": {"2": [1]}}, "could be a load or a unit"),
        ({"periods": {"load:2 price": [1]}}, "load:2 is not dispatched"),
        ({"periods": stamped("1:00", "2:00", "4:00")}, "gap between 2030-01-01 02:00 and 2030-01-01 04:00"),
        ({"periods": stamped("1:00", "2:00", "2:00")}, "2030-01-01 02:00 is repeated"),
        ({"periods": stamped("1:00", "2:00"), "hours": 2}, "last 1 h"),
        ({"periods": {"time": [0, 0.25], "load": [1, 1]}}, "say with hours"),
        ({"periods": [1, np.nan]}, "row 1, column 'load_factor'"),
        ({"periods": [1, -1]}, "zero or more"),
        ({"periods": []}, "no period"),
        ({"periods": 24}, "list of load factors"),
        ({"periods": {"gen:1 price": [1]}, "objective": "losses"}, "prices by period play no part"),
        ({"periods": [1], "final_soc": 0.5}, "final_soc needs storage"),
        ({"periods": [1], "final_soc": 50}, "share of the capacity"),
        ({"ramp": 0.1}, "needs periods"),
        ({"hours": 2}, "needs periods"),
        ({"max_changes": 2}, "needs periods"),
    ],
)
def test_bad_periods_are_named(options, cause):
    with pytest.raises(pf.InputError, match=cause):
        pf.OTS(triangle(), **options).build()


def test_a_net_without_a_state_of_charge_is_named():
    net = feeder()
    net.storage["soc_percent"] = np.nan
    with pytest.raises(pf.InputError, match=r"storage:0: .* soc_percent"):
        pf.OPF(net, periods=[1]).build()


def test_a_subclass_keeps_its_own_names_and_cannot_ignore_ours():
    class Own(pf.OPF):
        hours = periods = 24

        def define(self, model):
            self.formulation.add_power_flow(model)
            model.minimize(self.hours * self.formulation.cost(model))

    assert certified(Own, triangle()).objective == pytest.approx(24 * pypower_cost(triangle()), rel=1e-5)
    with pytest.raises(pf.InputError, match="does not use commitment"):
        Own(triangle(), commitment=True).build()


def test_a_problem_of_ones_own_has_periods():
    class Capped(pf.Problem):
        def define(self, model):
            periods = model.periods([1, 0.5], hours=2)
            for period in periods:
                self.formulation.add_power_flow(period)
            model.add("fuel", cp.sum([2 * period.pg[0] for period in periods]) <= 2)
            model.minimize(model.total_cost())

    assert Capped(with_store(), pf.DC()).solve().objective == pytest.approx(200 * 12 + (100 - 18) * 35)


def test_a_point_that_may_group_thousands_is_refused(tmp_path):
    (path := tmp_path / "day.csv").write_text("time;load:2\n00:00;1.200\n01:00;950\n")
    with pytest.raises(pf.InputError, match="thousands separator"):
        pf.OPF("pglib_opf_case5_pjm", periods=path)
