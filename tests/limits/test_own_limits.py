"""A user's limits against PYPOWER's power flow, enumeration and hand calculation."""

import copy
import runpy

import attrs
import cloudpickle
import cvxpy as cp
import numpy as np
import pandapower as pp
import pytest
from grids import case, certified, triangle
from programs import ROOT
from pypower.api import ppoption, runpf

import powerforms as pf
from powerforms.basics.digest import content_digest
from powerforms.basics.notes import with_code
from powerforms.building.build import signature
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.limits.layout import BUILT_IN, LimitLayout
from powerforms.limits.posed import pose
from powerforms.network.adjustable import Adjustable
from powerforms.network.contingency import Outage
from powerforms.powerflow.distribution_factors import LinearFlow, flows_after
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import at_setpoints
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.reductions.spec import ModelSpec

ReactiveImport = runpy.run_path(str(ROOT / "examples" / "own_limit.py"))["ReactiveImport"]
QUIET = {"progress": False, "workers": 1}
AREA, OUTAGES = [3, 4], [1, 3]


class Corridor(pf.Limit):
    unit = "MW"

    def __init__(self, weights, name=None, **values):
        super().__init__(name, **values)
        self._weights = weights

    def quantity(self, flows):
        return flows.at_branches(self._weights) @ flows.p_from


class SquaredFlow(pf.Limit):
    """P² + Q² at the from end of the first branch."""

    unit = "pu"

    def quantity(self, flows):
        return cp.square(flows.p_from[0]) + cp.square(flows.q_from[0])

    def values(self, flows):
        return flows.p_from[0] ** 2 + flows.q_from[0] ** 2

    def gradient(self, flows):
        first = flows.at_branches([1])
        return {"p_from": 2 * flows.p_from * first, "q_from": 2 * flows.q_from * first}


def two_areas():
    """Buses 3 and 4 have an expensive unit with little reactive power, and three tie lines to the cheap one."""
    lines = [(1, 2, 0.05, 300), (2, 3, 0.12, 300), (1, 4, 0.15, 300), (3, 4, 0.06, 300), (3, 1, 0.2, 300)]
    grid = case([0, 30, 80, 70], [(1, 400, 10), (3, 200, 40)], [(*line, 30) for line in lines])
    grid["gen"][1, 3] = 25
    grid["gencost"] = np.vstack([grid["gencost"], [[2, 0, 0, 3, 0, 0, 0], [2, 0, 0, 3, 0.5, 0, 0]]])
    return grid


def by_pypower(grid, plan, lost=None, load=1.0):
    """Return the rows [p_from, q_from, p_to, q_to] in MW and Mvar, at the plan's setpoints."""
    state = copy.deepcopy(grid)
    state["bus"][:, 2:4] *= load
    state["gen"][:, 1], state["gen"][:, 5] = plan.gen.p_mw, plan.bus.vm_pu[state["gen"][:, 0].astype(int)]
    state["branch"][[row - 1 for row in (*plan.open_branches, *filter(None, [lost]))], 10] = 0
    solved, has_converged = runpf(state, ppoption(VERBOSE=0, OUT_ALL=0))
    assert has_converged
    return solved["branch"][:, 13:17].T


def reactive_import(grid, plan, lost=None, load=1.0):
    _, q_from, _, q_to = by_pypower(grid, plan, lost, load)
    return -(q_to[1] + q_to[2] + q_from[4])


def test_the_example_equals_enumeration_with_periods_outages_and_switching():
    grid, loads = two_areas(), {"0": 0.7, "1": 1.0}
    limit = ReactiveImport("East", AREA, upper={"0": 15, "1": 30}, upper_after_outage=-6)
    study = {"periods": list(loads.values()), "security": "strict", "outages": OUTAGES, "limits": [limit]}
    plan = pf.OTS(grid, switchable=[5], **study).solve(workers=1, work_limit=0.5)

    costs = []
    for opened in ([], [5]):
        other = copy.deepcopy(grid)
        other["branch"][[row - 1 for row in opened], 10] = 0
        found = pf.OPF(other, **study).solve(workers=1)
        costs.append(found.objective if found.ac_feasible else np.inf)
    assert plan.objective == pytest.approx(min(costs), rel=1e-4)

    for period, load in loads.items():
        own = plan.in_state(period)
        after = {lost: reactive_import(grid, own, lost, load) for lost in OUTAGES}
        (row,) = own.limits.itertuples()
        assert (row.Index, row.unit, row.upper) == ("East", "Mvar", limit.upper[period])
        assert row.value == pytest.approx(reactive_import(grid, own, None, load), abs=1e-3)
        assert (row.worst, row.worst_outage) == (
            pytest.approx(max(after.values()), abs=1e-3),
            max(after, key=after.get),
        )
        assert row.value < row.upper + 1e-3 and row.worst < -5.999
    assert plan.limits.worst.max() == pytest.approx(-6, abs=1e-2) and plan.open_branches == [5]

    bound = pf.OTS(grid, pf.SOC(), switchable=[5], **study).solve(workers=1).lower_bound
    unlimited = pf.OPF(grid, periods=study["periods"]).solve(workers=1).objective
    assert unlimited < bound <= min(costs)


def test_dc_equals_the_hand_calculation_before_and_after_an_outage():
    """Branches 1 and 3 carry all that the cheap unit gives. Without branch 3, branch 1 carries it alone."""
    both = pf.OPF(triangle(), pf.DC(), limits=[Corridor([1, 3], upper=60)]).solve()
    assert both.objective == pytest.approx(60 * 12 + 40 * 35, rel=1e-6)
    assert both.limits.value["Corridor"] == pytest.approx(60, abs=1e-4)

    secure = {"outages": [3], "limits": [Corridor([1], upper_after_outage=80, violation_mva=2)]}
    assert pf.OPF(triangle(), pf.DC(), security="strict", **secure).solve().objective == pytest.approx(1660, rel=1e-5)
    paid = pf.OPF(triangle(), pf.DC(), security="best-effort", violation_cost=5, **secure).solve()
    assert paid.objective == pytest.approx(100 * 12 + 20 * 2 * 5, rel=1e-5)


def test_dc_says_that_it_leaves_out_reactive_power():
    result = pf.OPF(two_areas(), pf.DC(), limits=[ReactiveImport("East", AREA, upper=0, upper_after_outage=1)]).solve()
    assert any("does not enforce the limit 'East'" in note for note in result.notes)
    assert any("values after an outage: East" in note for note in result.notes)
    assert np.isnan(result.limits.value["East"])


def test_best_effort_pays_for_a_broken_limit_and_the_analysis_of_the_saved_plan_names_it(tmp_path):
    grid, limit = triangle(), Corridor({1: -1}, "Back", lower_after_outage=-80, violation_mva=2)
    plan = pf.OPF(grid, security="best-effort", violation_cost=5, outages=[3], limits=[limit]).solve(workers=1)
    flow = by_pypower(grid, plan, lost=3)[0, 0]
    assert flow > 100 and plan.violation_mva == pytest.approx(2 * (flow - 80), abs=1e-3)
    plan.save(tmp_path / "plan.json")
    for table in (plan.remaining, pf.violations(grid, tmp_path / "plan.json", outages=[3], **QUIET)):
        (row,) = table.itertuples()
        assert (row.outage, row.element, row.limit, row.unit) == (3, "Back", "Back", "MW")
        assert (row.value, row.allowed) == pytest.approx((-flow, -80), abs=1e-3)
    assert pf.contingencies(grid, plan, [3], **QUIET).violation_mva[0] == pytest.approx(plan.violation_mva, abs=1e-3)

    (remedy,) = pf.remedies(grid, plan, [3], corrective_ramp=0.2, **QUIET).itertuples()
    assert remedy.status == "cleared" and remedy.redispatch_mw == pytest.approx(2 * (flow - 80), rel=0.03)


def test_no_worse_allows_the_baseline_plus_the_margin():
    grid = triangle()
    limit = Corridor([1], upper_after_outage=10, margin=0.5)
    free = pf.OPF(grid).solve()
    assert pf.OPF(grid, security="no-worse", outages=[3], limits=[limit]).solve().objective == pytest.approx(
        free.objective, rel=1e-6
    )


def test_the_limit_holds_after_the_corrective_action_and_not_before():
    study = {"security": "strict", "outages": [3], "limits": [Corridor([1], upper_after_outage=60)]}
    plan = pf.OPF(triangle(), corrective_ramp=0.1, **study).solve(workers=1)
    assert by_pypower(triangle(), plan, lost=3)[0, 0] == pytest.approx(60 + 25, abs=0.7)
    assert plan.limits.worst["Corridor"] == pytest.approx(60, abs=1e-2)
    bound = pf.OPF(triangle(), pf.SOC(), corrective_ramp=0.1, **study).solve().lower_bound
    assert 0.97 * plan.objective < bound <= plan.objective


def test_a_limit_tells_parallel_circuits_apart():
    """Only opening the first of two like circuits meets the limit, which the symmetry reduction would forbid."""
    lines = [(1, 2, 0.1, 400, 30), (1, 2, 0.1, 400, 30)]
    grid = case([0, 100], [(1, 250, 10), (2, 250, 50)], lines)
    result = certified(pf.OTS, grid, limits=[Corridor([1], upper=5)], gap=0.01, work_limit=1)
    assert result.open_branches == [1] and result.lower_bound <= result.objective < 1020
    steps = pf.switching_steps(grid, result)
    assert steps.index.tolist() == [1] and steps.objective.iloc[0] == pytest.approx(result.objective)


def test_the_outage_of_a_spare_that_stays_open_does_not_narrow_the_bound():
    """The limit after outages is the narrower one. It does not count if the plan leaves the only listed branch open."""
    grid = triangle()
    grid["branch"][2, 10] = 0
    study = {"closable": [3], "switchable": [], "security": "strict", "outages": [3]}
    problem = pf.OTS(grid, pf.SOC(), limits=[Corridor([1], upper_after_outage=20)], **study)
    assert not ModelSpec(problem, outages=(0,)).build().declared.states
    assert ModelSpec(attrs.evolve(problem, limits=[Corridor([1], upper=20)]), outages=(0,)).build().declared.states


def test_an_area_keeps_its_tie_lines_when_its_bus_is_split():
    lines = [(1, 2, 0.05, 60), (1, 2, 0.05, 60), (2, 3, 0.1, 300), (2, 3, 0.2, 300), (1, 3, 0.2, 300)]
    grid = pf.load(case([0, 20, 150], [(1, 400, 10), (3, 200, 40)], [(*line, 30) for line in lines]))
    limit = ReactiveImport("South", [2, 3], upper=100)
    result = certified(pf.OTS, grid, splittable=[2], switchable=[], limits=[limit], gap=0.05, work_limit=0.2)
    assert result.limits.value["South"] == pytest.approx(-result.branch.q_to_mvar[[1, 2, 5]].sum(), abs=1e-4)
    assert result.lower_bound <= result.objective

    coupled = pf.OTS(grid, splittable=[2], limits=[limit]).build()
    assert len(coupled.network.buses) > 3
    (posed,), given = coupled.cache["posed limits"], pose(limit, grid)
    assert all((posed.terms[0][name] != matrix).nnz == 0 for name, matrix in given.terms[0].items())


def test_lost_circuits_and_a_line_open_at_one_end_agree_with_pandapower():
    net = pp.create_empty_network(sn_mva=100)
    buses = [pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1) for _ in range(3)]
    pp.create_ext_grid(net, buses[0])
    pp.create_load(net, buses[2], 40, 15)
    for ends, parallel in (((0, 1), 2), ((1, 2), 1), ((0, 2), 1), ((2, 0), 1)):
        pp.create_line_from_parameters(net, *ends, 20, 0.1, 0.4, 200, 1, parallel=parallel, max_loading_percent=500)
    pp.create_switch(net, 0, 3, "l", closed=False)
    network = pf.OTS(net, closable="all").network
    limit = ReactiveImport("Town", ["bus:1", "bus:2"], upper=-1000)
    found = pf.violations(network, outages=["line:0", "line:2"], limits=limit, **QUIET).set_index("outage").value

    for lost, change in (("line:0", ("parallel", 1)), ("line:2", ("in_service", False))):
        other = copy.deepcopy(net)
        other.line.loc[int(lost[-1]), change[0]] = change[1]
        pp.runpp(other, numba=False)
        flows = other.res_line.fillna(0)
        assert found[lost] == pytest.approx(-flows.q_to_mvar[[0, 2]].sum() - flows.q_from_mvar[3], abs=1e-4)
    assert pf.check_limit(limit, network, formulations=[pf.SOC()], samples=2)


def test_the_sensitivities_to_taps_and_statuses_equal_differences():
    grid = two_areas()
    grid["branch"][1, 8] = 1.02
    network = pf.load(grid)
    adjustable, before, outage = Adjustable.of(network, [2], None), at_setpoints(network), Outage(1, (0,))
    own = [pose(ReactiveImport("East", AREA, lower=0, upper=1), network), pose(SquaredFlow(upper=1), network)]
    layout = LimitLayout.of(network, EmergencyLimits.of(network), own)
    limits = np.arange(len(layout))[layout["East"]]

    def solved(moves, z):
        setting = adjustable.setting(moves)
        moved = setting.on(network)
        scaled = {name: getattr(moved.branches, name) * (1 + z) for name in ("y_ff", "y_ft", "y_tf", "y_tt")}
        moved = attrs.evolve(moved, branches=attrs.evolve(moved.branches, **scaled))
        flows = OutageFlows(moved, attrs.evolve(before, setting=setting), Response(), EmergencyLimits.of(network))
        return flows, flows.partly(outage, 1.0)

    def values(moves, z):
        flows, state = solved(moves, z)
        return layout.values(flows, flows.as_batch(state))[limits, 0]

    random = np.random.default_rng(0)
    moves, z = 1e-5 * random.normal(size=len(adjustable)), 1e-5 * random.normal(size=5)
    flows, state = solved(0 * moves, 0 * z)
    by = flows.controls.split(layout.sensitivities(flows, state, limits))
    assert by["taps"] @ moves == pytest.approx((values(moves, 0 * z) - values(-moves, 0 * z)) / 2, rel=1e-3)
    assert by["z"] @ z == pytest.approx((values(0 * moves, z) - values(0 * moves, -z)) / 2, rel=1e-3)


def test_a_nonlinear_limit_holds_and_a_saved_plan_says_that_it_is_unchecked(tmp_path):
    grid, limit = triangle(), SquaredFlow(lower=0.01, upper_after_outage=0.64)
    study = {"security": "strict", "outages": [3], "limits": [limit]}
    plan, relaxed = pf.OPF(grid, **study).solve(workers=1), pf.OPF(grid, pf.SOC(), **study).solve()
    assert np.hypot(*by_pypower(grid, plan, lost=3)[:2, 0]) == pytest.approx(80, abs=1e-2)
    assert 0.99 * plan.objective < relaxed.objective <= plan.objective * (1 + 1e-6)
    assert any("lower side of the limit 'SquaredFlow' is not convex" in note for note in relaxed.notes)

    assert pf.contingencies(grid, plan, [3], **QUIET).attrs["limits_checked"].keys() == {"SquaredFlow"}
    plan.save(tmp_path / "plan.json")
    with pytest.warns(UserWarning, match="were not checked.*SquaredFlow"):
        table = pf.contingencies(grid, tmp_path / "plan.json", [3], **QUIET)
    assert with_code(table.attrs["notes"], "limits_unchecked")


def test_a_problem_of_your_own_adds_a_limit_before_or_after_its_power_flow():
    class Own(pf.Problem):
        def define(self, model):
            model.add_limit(Corridor([1], "First", upper=40))
            self.formulation.add_power_flow(model)
            model.add_limit(Corridor([3], "Third", upper=10))
            model.minimize(self.formulation.cost(model))

    result = Own(triangle()).solve()
    assert result.limits.index.tolist() == ["First", "Third"]
    assert result.branch.p_from_mw[[1, 3]].tolist() == pytest.approx(result.limits.value.tolist())
    assert (result.limits.value - [40, 10]).max() == pytest.approx(0, abs=1e-3)


def test_the_diagnosis_names_the_limit():
    grid = triangle()
    grid["gen"][1, 8] = 30
    result = certified(pf.OPF, grid, limits=[Corridor([1, 3], "Export", upper=60)], work_limit=2)
    assert result.status == "infeasible"
    assert result.violations.limit.isin(["upper side of Export", "greatest active injection"]).all()
    assert (result.violations.needed - result.violations.value).sum() == pytest.approx(10, abs=1)


def test_keys_and_bounds_depend_on_the_data_of_a_limit():
    def key(limit):
        return signature(pf.OPF(network, limits=[limit]))

    network, limit = pf.load(triangle()), Corridor({1: 1.0}, upper=50)
    assert key(limit) == key(Corridor({1: 1.0}, upper=50)) == key(cloudpickle.loads(cloudpickle.dumps(limit)))
    assert len({key(limit), key(Corridor({1: 0.5}, upper=50)), key(Corridor({1: 1.0}, upper=51))}) == 3
    long = np.zeros(5000)
    assert content_digest(long) != content_digest(np.r_[long[:2500], 1, long[2501:]])

    def scaled_by(factor):
        class Scaled(pf.Limit):
            def quantity(self, flows):
                return factor * flows.p_from[0]

        return Scaled(unit="MW")

    assert key(scaled_by(1)) == key(scaled_by(1)) != key(scaled_by(2))
    bounds = pf.tighten(pf.OPF(network, pf.SOC(), limits=[limit]), rounds=1, workers=1)
    assert pf.OPF(network, pf.SOC(), limits=[limit], bounds=bounds).build()
    with pytest.raises(pf.InputError, match="not for this problem"):
        pf.OPF(network, pf.SOC(), limits=[Corridor({1: 0.5}, upper=50)], bounds=bounds).build()


def test_the_ac_check_does_not_trust_the_constraint():
    class Lenient(SquaredFlow):
        def quantity(self, flows):
            return super().quantity(flows) / 100

    ac = compile_ac(ModelSpec(pf.OPF(triangle(), limits=[Lenient(upper=0.1)])))
    assert ac.plan(ac.solve(ac.lower)) is None and ac.faults.keys() == {"the limit 'Lenient'"}


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ([Corridor([9], upper=1)], "has no branch 9"),
        ([Corridor([1], upper=1), Corridor([2], upper=1)], "two limits are called 'Corridor'"),
        ([Corridor([1], "rating", upper=1)], "name of a built-in"),
        ([Corridor([1], lower=2, upper=1)], "allows no value"),
        ([Corridor([1], upper=[1, 2])], "Values by period come as a dict"),
        ([Corridor([1], upper={"0": 1})], "not that of a period"),
        ([Corridor([1], upper=1, unit="")], "needs a unit"),
        ([Corridor([1], upper=1, unit="MVAr")], "write it as 'Mvar'"),
        ([pf.Limit(unit="MW")], "must define the hook quantity"),
    ],
)
def test_a_wrong_statement_is_refused(limits, message):
    with pytest.raises(pf.InputError, match=message):
        pf.OPF(triangle(), limits=limits).build()


@pytest.mark.parametrize("limit", [*BUILT_IN, SquaredFlow(upper=1)], ids=repr)
def test_right_limits_pass_the_contract_check(limit):
    check = pf.check_limit(limit, two_areas(), formulations=[pf.SOC()], samples=1 if limit in BUILT_IN[1:] else 2)
    assert check and not check.undecided, check


def test_the_contract_check_gives_the_cause():
    class NoValues(pf.Limit):
        quantity = SquaredFlow.quantity

    class Halved(SquaredFlow):
        def gradient(self, flows):
            return super().gradient(flows) | {"q_from": flows.q_from * flows.at_branches([1])}

    class Mixed(SquaredFlow):
        def values(self, flows):
            return super().values(flows) * 0 + super().values(flows).mean()

    class TooTight(SquaredFlow):
        def envelope(self, model, flows):
            return self.quantity(flows) + (0 if flows.is_exact else 0.1), None

    class Different(SquaredFlow):
        def quantity(self, flows):
            return cp.square(flows.p_from[0]) / 2

    locked = SquaredFlow(upper=1)
    locked.rows = (row for row in range(3))
    for limit, kind, cause in [
        (NoValues(unit="pu", upper=1), "statement", "is not linear"),
        (Halved(upper=1), "gradient", "derivative in q_from"),
        (Mixed(upper=1), "batch", "mixes the power flows"),
        (TooTight(upper=1), "relaxation", "cuts off a true AC point"),
        (Different(upper=1), "exact model", "where values gives"),
        (locked, "pickling", "generator"),
    ]:
        check = pf.check_limit(limit, two_areas(), formulations=[pf.SOC()] * (kind == "relaxation"), samples=1)
        assert not check and cause in check.failures[kind] and cause in repr(check)


def test_the_lodf_equals_a_linear_flow_without_the_branch():
    network, injections = pf.load(two_areas()), np.array([[1.8], [-0.3], [-0.8], [-0.7]])
    susceptance, lost = np.array([20, 8, 7, 16, 5.0]), np.arange(5)
    linear = LinearFlow(network, susceptance)
    lodf, is_bridge = linear.lodf(lost)
    truth = [LinearFlow(network, susceptance * (lost != row)).flows(injections)[:, 0] for row in lost]
    assert not is_bridge.any() and np.allclose(flows_after(linear.flows(injections)[:, 0], lodf, lost).T, truth)
    assert LinearFlow(network, susceptance * (lost != 3)).lodf(np.array([2]))[1].all()


def test_the_contract_check_fails_a_term_that_the_ac_solver_refuses():
    class ApparentPower(pf.Limit):
        def quantity(self, flows):
            return cp.norm(cp.hstack([flows.p_from[0], flows.q_from[0]]))

        def values(self, flows):
            return np.hypot(flows.p_from[0], flows.q_from[0])

        def gradient(self, flows):
            first = np.eye(len(flows.p_from))[0] / self.values(flows)
            return {"p_from": flows.p_from[0] * first, "q_from": flows.q_from[0] * first}

    check = pf.check_limit(ApparentPower(unit="MVA", upper=90), two_areas(), formulations=[], samples=1)
    assert list(check.failures) == ["exact model"]
    assert "use smooth terms" in check.failures["exact model"]


def test_a_note_names_a_limit_without_a_range():
    limits = [Corridor([1], "free"), Corridor([1], "by day", upper={"0": np.inf, "1": 90})]
    notes = pf.OPF(two_areas(), limits=limits, periods=[0.9, 1]).build().declared.notes
    assert [note.split("'")[1] for note in notes if "no lower or upper value" in note] == ["free"]


def test_values_by_period_in_a_property_are_refused():
    class Computed(Corridor):
        upper = property(lambda _: {"0": 80, "1": 90})

    with pytest.raises(pf.InputError, match="upper of the limit 'Computed' is a property"):
        pf.OPF(two_areas(), limits=[Computed([1])], periods=[0.9, 1]).build()
