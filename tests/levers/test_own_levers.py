"""A user's lever, against PYPOWER, enumeration and a model with all states."""

import copy
import itertools
import random
import runpy
from pathlib import Path

import attrs
import cvxpy as cp
import numpy as np
import pytest
from bound_alone import assert_true_bound
from grids import case, certified, pypower_cost, topologies
from outage_flows import after

import powerforms as pf

ControllableLoad = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_lever.py"))["ControllableLoad"]


@attrs.frozen
class Stated(pf.Lever):
    """One setting at bus 2, with whatever fields a test gives it."""

    fields: dict
    name: str = "cable"

    def settings(self, network):
        return pf.LeverSettings(**{"ids": ["a"], "injections": [{2: 1}], "lower": 0, "upper": 30} | self.fields)


def corridor(load=100):
    """Three circuits bring cheap power to bus 2, and a dear unit stands behind it."""
    lines = [(1, 2, 0.1, 42, 360)] * 2 + [(1, 3, 0.1, 60, 360), (3, 2, 0.1, 90, 360)]
    return case([0, load, 0], [(1, 300, 10), (3, 300, 60)], lines)


def with_unit(grid, least, most, price):
    """The case with a unit at bus 2 that has no reactive power."""
    grid = copy.deepcopy(grid)
    grid["gen"] = np.vstack([grid["gen"], [2, 0, 0, 0, 0, 1, 100, 1, most, least, *[0] * 11]])
    grid["gencost"] = np.vstack([grid["gencost"], [2, 0, 0, 3, 0, price, 0]])
    return grid


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.SOC(), pf.QCRecursiveMcCormick(), pf.DC()], ids=repr)
def test_a_priced_injection_costs_what_a_generator_does(formulation):
    grid = corridor(145)
    found = pf.OPF(grid, formulation, levers=[Stated({"price_up": 25})]).solve()
    twin = pf.OPF(with_unit(grid, 0, 30, 25), formulation).solve()
    assert found.objective == pytest.approx(twin.objective, rel=1e-6)
    assert found.levers.value["a"] == pytest.approx(twin.gen.p_mw.iloc[-1], abs=1e-2)
    assert found.all_closed == pytest.approx(pf.OPF(grid, formulation).solve().objective, rel=1e-6)


@pytest.mark.parametrize(
    ("fields", "cost"), [({"price_up": -5}, 10 * 30 - 5 * 30), ({"given": 30, "price_down": -15}, 10 * 90 - 15 * 30)]
)
def test_a_setting_that_moves_one_way_may_earn_money(fields, cost):
    assert pf.OPF(corridor(60), pf.DC(), levers=[Stated(fields)]).solve().objective == pytest.approx(cost)


@pytest.mark.parametrize(("load", "price_down", "value"), [(60, -5, 20), (60, -15, 10), (160, -5, 30)])
def test_the_prices_up_and_down_count_from_the_given_value(load, price_down, value):
    lever = Stated({"lower": 10, "given": 20, "price_up": 25, "price_down": price_down})
    found = pf.OPF(corridor(load), levers=[lever]).solve()
    paid = max(25 * (value - 20), 0) + price_down * max(20 - value, 0)
    grid = corridor(load)
    grid["bus"][1, 2] -= value - 20
    assert found.objective == pytest.approx(pypower_cost(grid) + paid, rel=1e-5)
    assert found.levers.value.get("a", 20) == pytest.approx(value, abs=1e-3)


def test_whole_blocks_with_switching_equal_enumeration():
    grid = corridor(145)
    lever = Stated({"injections": [{2: 12}], "upper": 3, "integer": True, "price_up": 12 * 30, "unit": "blocks"})
    costs = []
    for (opened, other), blocks in itertools.product(list(topologies(grid)), range(4)):
        if 2 in opened and 1 not in opened:  # the two circuits are alike
            continue
        first, second, _, fourth = other["branch"][:, 5] * other["branch"][:, 10]
        if first + second + fourth < 145 - 12 * blocks:  # the ratings of the lines to bus 2 cannot carry its load
            continue
        other = copy.deepcopy(other)
        other["bus"][1, 2] -= 12 * blocks
        if (plan := pf.OPF(other).solve()).ac_feasible:
            costs.append(plan.objective + 360 * blocks)
    found = certified(pf.OTS, grid, levers=[lever], work_limit=0.5)
    assert found.objective == pytest.approx(min(costs), rel=1e-6)
    assert found.levers.value["a"] in (1, 2, 3)
    assert_true_bound(pf.OTS(grid, levers=[lever]), min(costs), batches=8)


def test_a_ramp_links_the_periods():
    lever = ControllableLoad([2], share=0.4, price=20, ramp_mw=5)
    found = pf.OPF(corridor(), levers=[lever], periods=[0.5, 1.4], hours=[1, 2]).solve()
    first, second = (found.in_state(name).levers.value[2] for name in found.periods.index)
    assert second - first == pytest.approx(10, abs=1e-4) and first > 1
    cost = 0
    for load, shed, hours in ((50, first, 1), (140, second, 2)):
        cost += hours * (pypower_cost(corridor(load - shed)) + 20 * shed)
    assert found.objective == pytest.approx(cost, rel=1e-5)


class AllStates(pf.Problem):
    """The corridor with an AC state before and after the corrective move, for the loss of its first circuit."""

    def define(self, model):
        network, shed = self.network, model.variable("shed", 2, 0, 0.3)
        model.add("range", shed[1] - shed[0] <= 0.12)
        relief = np.array([0, 1 + 0.2j, 0])
        self.formulation.add_power_flow(model, p_extra=relief.real * shed[0], q_extra=relief.imag * shed[0])
        for number, factor in enumerate((1.25, 1)):
            lines = network.branches.rows(np.arange(1, 4))
            lines = attrs.evolve(lines, rating_from=factor * lines.rating_from, rating_to=factor * lines.rating_to)
            state = model.state(str(number), attrs.evolve(network, branches=lines))
            self.formulation.add_power_flow(state, None, relief.real * shed[number], relief.imag * shed[number])
            model.add("response", state.pg[1] == model.pg[1], state.w[[0, 2]] == model.w[[0, 2]])
        model.minimize(self.formulation.cost(model) + 100 * 45 * shed[0])


@pytest.fixture(scope="module")
def secure():
    lever = ControllableLoad([2], price=45, fast_mw=12)
    problem = pf.OPF(corridor(), levers=[lever], security="strict", outages=[1])
    return problem, lever, certified(problem, work_limit=2)


def test_a_corrective_move_equals_the_model_with_all_states(secure):
    problem, _, found = secure
    best = AllStates(corridor()).solve().objective
    assert found.objective == pytest.approx(best, rel=1e-4)
    assert 0.97 * best < assert_true_bound(problem, best, batches=8)


def test_pypower_confirms_the_corrective_move(secure):
    found = secure[2]
    preventive, corrective = found.levers.value
    assert found.levers.outage.tolist()[1] == 1 and corrective - preventive == pytest.approx(12, abs=0.01)
    for shed, most in ((preventive, 1.25), (corrective, 1)):
        assert after(corridor(100 - shed), found, 1)[0].max() <= most + 1e-5
    assert after(corridor(100 - preventive), found, 1)[0].max() > 1.05
    assert "set ControllableLoad 2 to" in repr(found)


def test_a_saved_plan_is_analysed_and_restarted_with_its_injections(secure, tmp_path):
    problem, lever, found = secure
    found.save(tmp_path / "plan.json")
    plan, grid = pf.Solution.load(tmp_path / "plan.json"), corridor()
    before = pf.contingencies(grid, plan, [1], progress=False)
    loading = after(corridor(100 - plan.levers.value.iloc[0]), plan, 1)[0].max()
    assert before.loading_percent[0] == pytest.approx(100 * loading, abs=1e-3)
    fixed = pf.remedies(grid, plan, [1], levers=[lever], progress=False)
    assert fixed.status[0] == "cleared" and fixed.levers[0][0]["move"] == pytest.approx(12, abs=0.01)
    without = pf.remedies(grid, plan, [1], corrective_actions=0, progress=False)
    assert without.status[0] == "remains" and any("counts on these levers" in note for note in without.attrs["notes"])
    assert certified(problem, start=plan, work_limit=0).objective == pytest.approx(found.objective, rel=1e-5)


def test_a_lever_that_is_not_available_does_not_move():
    class Slow(ControllableLoad):
        def is_available(self, outage):
            return outage != 1

    found = pf.OPF(corridor(), levers=[Slow([2], price=45)], security="strict", outages=[1]).solve(workers=1)
    assert found.remedies.empty and after(corridor(100 - found.levers.value[2]), found, 1)[0].max() <= 1 + 1e-5


def test_a_shared_slack_may_fall_after_a_corrective_move():
    """The units must then give up what the load no longer takes, which no loss of a line would ask of them."""
    lever = Stated({"preventive": False, "corrective": 30})
    problem = pf.OPF(corridor(85), levers=[lever], security="strict", outages=[1], slack="shared")
    found = problem.solve(workers=1)
    assert found.levers.value["a"] > 5
    assert_true_bound(problem, found.objective, batches=6)


def test_a_problem_of_your_own_declares_a_lever():
    class Own(pf.Problem):
        def define(self, model):
            model.add_lever(Stated({"price_up": 25}))
            self.formulation.add_power_flow(model)
            model.minimize(self.formulation.cost(model))

    best = pf.OPF(with_unit(corridor(145), 0, 30, 25)).solve().objective
    assert Own(corridor(145)).solve().objective == pytest.approx(best, rel=1e-6)


def test_tightened_bounds_belong_to_the_data_of_a_lever():
    bounds = pf.tighten(pf.OPF(corridor(), pf.SOC(), levers=[Stated({})]), rounds=0, workers=1)
    tightened = pf.OPF(corridor(), pf.SOC(), levers=[Stated({})], bounds=bounds).solve()
    assert tightened.status == "optimal" and tightened.saving is None  # a looser model would be no measure
    with pytest.raises(pf.InputError, match="the bounds hold for"):
        pf.OPF(corridor(), pf.SOC(), levers=[Stated({"upper": 31})], bounds=bounds).solve()


def test_a_bus_with_a_lever_is_not_split():
    lines = [(1, 2, 0.1, 90, 360)] * 2 + [(2, 3, 0.1, 90, 360)] * 2
    grid = case([0, 50, 20], [(1, 300, 10)], lines)
    notes = pf.OTS(grid, pf.DC(), levers=[Stated({})], splittable="all").solve().notes
    assert "These buses are not split, because a lever injects power there: 2." in notes
    with pytest.raises(pf.InputError, match="levers and splittable"):
        pf.OTS(grid, pf.DC(), levers=[Stated({})], splittable=[2]).solve()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"injections": [{9: 1}]}, "in the lever cable: .* has no bus 9"),
        ({"injections": {2: 1}}, "one dict for each setting"),
        ({"upper": np.inf}, "finite"),
        ({"given": 31}, "lower ≤ given ≤ upper"),
        ({"upper": [1, 2]}, "upper is one number"),
        ({"given": 10, "price_up": 1, "price_down": -2}, "concave"),
        ({"corrective": True}, "how far"),
        ({"corrective": 1, "integer": True}, "integer, which does not work together with corrective"),
    ],
)
def test_wrong_settings_are_refused(fields, words):
    with pytest.raises(pf.InputError, match=words):
        pf.OPF(corridor(), levers=[Stated(fields)]).build()


def test_two_levers_need_two_names():
    with pytest.raises(pf.InputError, match="several levers are called cable"):
        pf.OPF(corridor(), levers=[Stated({}), Stated({})]).build()


class Changeable(Stated):
    def settings(self, network):
        return Stated({"upper": random.uniform(1, 2)}).settings(network)


class ByFormulation(Stated):
    def add_to_state(self, state, value, previous, hours):
        if hasattr(state, "wr"):
            state.add("only when relaxed", value <= 1)


class Concave(Stated):
    def add_to_state(self, state, value, previous, hours):
        return -cp.sum_squares(value)


@pytest.mark.parametrize(
    ("lever", "failure"),
    [
        (ControllableLoad([2]), None),
        (Stated({"upper": -1}), "statement"),
        (Changeable({}), "repeatability"),
        (ByFormulation({}), "relaxation"),
        (Concave({}), "relaxation"),
    ],
)
def test_the_contract_check_names_what_is_wrong(lever, failure):
    check = pf.check_lever(lever, corridor(), samples=1)
    assert list(check.failures) == ([failure] if failure else []) and bool(check) == (failure is None)


def test_settings_that_inject_at_the_same_bus_keep_their_own_powers():
    link = {"ids": ["forward", "back"], "injections": [{1: -1, 2: 0.97}, {2: -1, 1: 0.97 + 0.2j}], "upper": [20, 5]}
    found = pf.OPF(corridor(145), levers=[Stated(link)]).solve()
    assert found.levers.value.to_dict() == pytest.approx({"forward": 20})
    by_hand = corridor(145 - 0.97 * 20)
    by_hand["bus"][0, 2] = 20
    by_hand["bus"][1, 3] = corridor(145)["bus"][1, 3]
    assert found.objective == pytest.approx(pypower_cost(by_hand), rel=1e-5)


@pytest.mark.parametrize(("injections", "is_noted"), [({1: -1, 2: 0.97}, True), ({2: 1}, False), ({1: 1}, False)])
def test_a_note_says_that_a_link_does_not_trip_with_the_bus_at_one_end(injections, is_noted):
    outages = [pf.Contingency("busbar", ["bus:2"]), 1]
    link = Stated({"injections": [injections]})
    notes = pf.OPF(corridor(), levers=[link], security="strict", outages=outages).build().declared.notes
    assert any("cable loses one of its buses" in note and ": busbar." in note for note in notes) == is_noted


def test_a_note_names_a_lever_that_can_never_move():
    levers = [Stated({"preventive": False}, "stuck"), Stated({"preventive": False, "corrective": 5}, "fast")]
    notes = pf.OPF(corridor(), levers=levers, security="strict").build().declared.notes
    assert [note.rpartition(": ")[2] for note in notes if "can never move" in note] == ["stuck."]
