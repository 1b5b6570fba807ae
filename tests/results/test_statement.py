"""A result stores the statement of its problem, and the steps read it."""

import json

import attrs
import numpy as np
import pytest
from grids import RING, triangle

import powerforms as pf


class OnlySuper(pf.OTS):
    def define(self, model):
        super().define(model)

    def build(self):
        return super().build()

    def posed_network(self):
        return attrs.evolve(super().posed_network())


class Capped(pf.OTS):
    def define(self, model):
        super().define(model)
        model.add("cap", model.pg[0] <= 2.0)


class Doubled(pf.OTS):
    def define(self, model):
        super().define(model)
        model.minimize(2 * model.objective)


class Narrowed(pf.OTS):
    def build(self):
        model = super().build()
        model.narrow_domain(model.variables["z"], lower=[1, 0, 0])
        return model


class Loaded(pf.OTS):
    def posed_network(self):
        return super().posed_network().with_load(1.1)


@attrs.frozen(slots=False, eq=False, kw_only=True)
class OPF(pf.Problem):
    """A user's own problem, with the name of a built-in one."""

    commitment: str = "none"
    weights: np.ndarray = attrs.Factory(lambda: np.ones(2))
    unused: int = 3

    def define(self, model):
        self.formulation.add_power_flow(model)
        model.minimize(self.weights @ model.pg)


@pytest.mark.parametrize(
    ("problem", "posed_as"),
    [(pf.OPF, "OPF"), (OnlySuper, "OTS"), *((own, "custom") for own in (Capped, Doubled, Narrowed, Loaded, OPF))],
)
def test_a_result_says_whether_it_solves_a_built_in_problem(problem, posed_as):
    assert problem(triangle(), pf.DC()).solve().posed_as == posed_as


def test_a_model_that_was_extended_is_no_built_in_problem():
    problem = pf.OPF(triangle(), pf.DC())
    assert problem.solve(model=problem.build()).posed_as == "OPF"
    model = problem.build()
    model.add("cap", model.pg[0] <= 0.5)
    assert problem.solve(model=model).posed_as == "custom"


def test_every_option_that_was_given_is_stored():
    assert pf.OTS(triangle(), pf.DC(), open_cost=0).solve().options == {}
    given = {"max_open": 1, "switchable": [1, 2], "security": "meshed", "outages": [3], "hours": 2.0}
    options = pf.OTS(triangle(), pf.DC(), periods=[0.5, 1.0], **given).solve().options
    assert json.loads(json.dumps(options)) == options
    assert options.pop("periods").startswith("<2 periods")
    assert options == given


def test_the_options_of_a_subclass_are_kept_apart():
    result = OPF(triangle(), pf.DC(), commitment="firm").solve()
    assert result.options == {"subclass": {"commitment": "firm", "weights": [1.0, 1.0]}}


def test_a_subclass_that_adds_nothing_has_the_steps_of_ots():
    plain, own = (problem(RING, switchable=[5]).solve(workers=1) for problem in (pf.OTS, OnlySuper))
    assert own.problem == "OnlySuper"
    assert len(own.actions)
    expected, steps = pf.switching_steps(RING, plain), pf.switching_steps(RING, own)
    assert steps.attrs == expected.attrs
    assert list(steps.loading_percent) == pytest.approx(list(expected.loading_percent))
    assert "starts from the AC-OPF" in steps.attrs["notes"][0]
