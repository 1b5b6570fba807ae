"""Options that do not work together are refused when the problem is constructed, by both their names."""

import numpy as np
import pytest
from grids import case, triangle

import powerforms as pf
from powerforms.problems.conflicts import CONFLICTS


def wheel():
    """Bus 1 has four branches, and so can be split. Branch 1 has a tap that can move."""
    ends = [(1, 2), (1, 3), (1, 4), (1, 5), (2, 3), (3, 4), (4, 5), (5, 2)]
    grid = case([0, 30, 20, 25, 10], [(1, 200, 10), (4, 200, 30)], [(*pair, 0.1, 90, 30) for pair in ends])
    grid["branch"][0, 8] = 1.0
    grid["branch_oltc_pst"] = np.array([[0.95, 1.05, 0, 0]] + [[1, 1, 0, 0]] * 7)
    return grid


def two_islands():
    """Each triangle has a reference bus of its own, and branch 7 between them is out of service."""
    ends = [(1, 2), (2, 3), (1, 3), (4, 5), (5, 6), (4, 6), (3, 6)]
    grid = case([0, 20, 20, 0, 20, 20], [(1, 200, 10), (4, 200, 30)], [(*pair, 0.1, 90, 30) for pair in ends])
    grid["bus"][3, 1] = 3
    grid["branch"][6, 10] = 0
    return grid


PAIRS = [
    (("costs", "objective"), {"costs": {1: 5}, "objective": "losses"}),
    (("periods", "objective"), {"periods": {"gen:1 price": [5]}, "objective": "losses"}),
    (("corrective_actions", "security"), {"corrective_actions": 1, "security": "meshed"}),
    (("corrective_ramp", "security"), {"corrective_ramp": 0.1}),
    (("violation_cost", "security"), {"violation_cost": 5, "security": "strict"}),
    (("tap_cost", "taps"), {"tap_cost": 1}),
    (("ramp", "periods"), {"ramp": 0}),
    (("hours", "periods"), {"hours": 2}),
    (("final_soc", "periods"), {"final_soc": 0.5}),
    (("max_changes", "periods"), {"max_changes": 0}),
    (("max_splits", "splittable"), {"max_splits": 1}),
    (("splittable", "radial"), {"splittable": [1], "radial": True}),
    (("splittable", "outages"), {"splittable": "all", "security": "meshed", "outages": ["bus:1"]}),
    (("radial", "corrective_actions"), {"radial": True, "security": "strict", "corrective_actions": 1}),
    (("radial", "security"), {"radial": True, "security": "meshed"}),
]


@pytest.mark.parametrize(("names", "options"), PAIRS)
def test_construction_names_both_options(names, options):
    with pytest.raises(pf.InputError) as refusal:
        pf.OTS(wheel(), **options)
    assert all(name in str(refusal.value) for name in names)


def test_every_message_names_its_options():
    assert not [each.options for each in CONFLICTS if not all(name in each.message for name in each.options)]


def test_branches_that_join_islands_conflict_with_security():
    with pytest.raises(pf.InputError, match=r"closable.*security"):
        pf.OTS(two_islands(), closable="all", security="strict")
    with pytest.raises(pf.InputError, match=r"candidates.*security"):
        pf.TNEP(two_islands(), candidates={7: 1.0}, security="strict")


@pytest.mark.parametrize(
    ("grid", "options"),
    [
        (triangle, {"splittable": "all", "periods": [1, 0.5]}),  # no bus has four branches
        (wheel, {"splittable": "all", "max_splits": 0, "periods": [1, 0.5]}),
        (wheel, {"radial": True, "security": "meshed", "outages": "generators"}),
        (wheel, {"taps": "all", "tap_cost": 1, "periods": [1]}),
        (triangle, {"taps": "all", "tap_cost": 1, "periods": [1, 0.5]}),  # no tap can move
    ],
)
def test_a_pair_that_can_be_solved_is_not_refused(grid, options):
    assert pf.OTS(grid(), pf.DC(), **options).solve(workers=1).status == "optimal"


def test_a_subclass_with_its_own_model_may_give_a_pair_a_meaning():
    class OwnRamp(pf.OPF):
        def define(self, model):
            self.formulation.add_power_flow(model)
            model.minimize(self.formulation.cost(model))

    assert OwnRamp(triangle(), ramp=0.1).ramp == 0.1
