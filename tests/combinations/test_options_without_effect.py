"""An option or argument that has no effect gives a warning, and the same text as a note. One that has gives none."""

import concurrent.futures as cf
import warnings

import attrs
import pytest
from grids import triangle

import powerforms as pf
from powerforms.errors import NoEffectWarning

GRID = pf.load(triangle())


def said(call):
    """Return the texts of the warnings, having checked that each is a note too, and points at this file."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = call()
    ours = [each for each in seen if each.category is NoEffectWarning]
    assert all(each.filename == __file__ and result.notes.count(str(each.message)) == 1 for each in ours)
    return [str(each.message) for each in ours]


def notes_on_options(problem):
    return [note for note in problem.build().declared.notes if "no effect" in note]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("slack", {"slack": "shared"}),
        ("outages", {"outages": [1]}),
        ("emergency_factor", {"emergency_factor": 1.2}),
        ("enforce_q_limits", {"enforce_q_limits": False}),
        ("violation_cost", {"violation_cost": 10}),
        ("emergency_factor", {"security": "meshed", "emergency_factor": 1.2, "outages": [1]}),
        ("short_term_factor", {"security": "strict", "short_term_factor": 1.1, "slack": "shared"}),
        ("tap_cost", {"taps": [], "tap_cost": 1}),
        ("ramp", {"periods": [1], "ramp": 0.1}),
        ("max_changes", {"periods": [1], "max_changes": 1}),
        ("closable", {"closable": "all"}),
        ("parallel_together", {"parallel_together": True}),
    ],
)
def test_an_idle_option_is_named_and_no_other(name, options):
    (note,) = notes_on_options(pf.OTS(GRID, **options))
    assert note.startswith(f"The option {name} has no effect")


def test_solve_and_certify_warn_once():
    assert len(said(lambda: pf.OPF(GRID, pf.DC(), slack="shared").solve())) == 1
    assert len(said(lambda: pf.certify(pf.OPF, GRID, outages=[2], gap=0.5, workers=1))) == 1
    assert not said(lambda: pf.OPF(GRID, pf.DC(), emergency_factor=1.0).solve(gap=0.01, workers=2))


def test_idle_arguments_of_solve():
    with cf.ThreadPoolExecutor(1) as executor:
        seed, pool = said(lambda: pf.OPF(GRID, pf.DC()).solve(seed=3, executor=executor))
    (gap,) = said(lambda: pf.OPF(GRID).solve(gap=0.01, workers=1))
    assert "seed" in seed and "executor" in pool and "gap" in gap


def test_a_subclass_is_told_of_declarations_that_set_nothing():
    @attrs.frozen(slots=False, eq=False, kw_only=True)
    class WithField(pf.OPF):
        taps: str = "all"

    class WithAttribute(pf.OTS):
        max_open = 1

    @attrs.frozen(slots=False, eq=False, kw_only=True)
    class Followed(pf.OTS):
        max_open: int = 1
        security: str = "meshed"

    assert "WithField declares taps" in said(lambda: WithField(GRID, pf.DC()).solve())[0]
    assert "WithAttribute declares max_open" in notes_on_options(WithAttribute(GRID))[0]
    assert not notes_on_options(Followed(GRID))


def test_an_option_is_in_use_if_a_subclass_reads_it():
    class Own(pf.OTS):
        hours = 8

        def define(self, model):
            model.secure("meshed", self.outages)
            self.formulation.add_power_flow(model)
            model.minimize(self.hours * self.formulation.cost(model))

    (note,) = notes_on_options(Own(GRID, outages=[1], max_open=1))
    assert "max_open" in note and "super().define" in note


def test_a_model_belongs_to_the_problem_that_built_it():
    model = pf.OPF(GRID, pf.DC()).build()
    with pytest.raises(pf.InputError, match="another network"):
        pf.OPF(GRID.with_load(1.1), pf.DC()).solve(model=model)
    assert not said(lambda: pf.OPF(triangle(), pf.DC()).solve(model=model))
    (note,) = said(lambda: pf.OPF(GRID, pf.DC(), security="strict").solve(model=model))
    assert "solved as it is" in note


def test_a_plain_cvxpy_problem_says_that_it_lacks_security():
    with pytest.warns(NoEffectWarning, match="security level 'strict'"):
        pf.OPF(GRID, pf.DC(), security="strict").build().to_cvxpy()
