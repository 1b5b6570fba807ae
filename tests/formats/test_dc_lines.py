"""DC lines mean what they mean to MATPOWER's `toggle_dcline`, and make no power after an outage."""

import numpy as np
import pytest
from grids import triangle
from pypower.api import ppoption, runpf

import powerforms as pf


def with_link(ends, limits, sent=0, losses=(0, 0), setpoint=1.0):
    """Return the triangle with a DC line, whose column PT is 0."""
    row = [*ends, 1, sent, 0, 0, 0, setpoint, setpoint, *limits, -40, 40, -40, 40, *losses]
    return triangle() | {"dcline": np.array([row], float)}


def test_a_negative_minimum_limits_what_the_to_end_draws():
    grid = with_link((3, 1), (-20, 60), losses=(2, 0.02))
    grid["branch"][:, 5] = 40
    power = pf.OPF(grid).solve().gen.p_mw
    assert [power["dcline:1:to"], power["dcline:1:from"]] == pytest.approx([-20, 18 / 0.98], abs=1e-3)


def test_a_negative_maximum_is_the_least_that_the_to_end_draws():
    power = pf.OPF(with_link((1, 3), (-50, -20), losses=(2, 0))).solve().gen.p_mw
    assert power["dcline:1:to"] <= -20 + 1e-4
    units = pf.load(with_link((1, 3), (-50, -20), losses=(2, 0))).generators
    assert [units.p_min[2], units.p_max[2]] == pytest.approx([0.18, 0.48])


@pytest.mark.parametrize(("losses", "words"), [((5, 0), "no flow lies between"), ((0, 1), "leaves no power")])
def test_limits_that_the_losses_rule_out_are_refused(losses, words):
    with pytest.raises(pf.InputError, match=words):
        pf.load(with_link((1, 3), (-1, 2), losses=losses))


def test_at_its_setpoints_a_link_delivers_what_it_does_not_lose_and_holds_the_voltage_of_a_load_bus():
    ours = pf.contingencies(with_link((1, 2), (0, 60), sent=50, losses=(1, 0.04)), outages=[1]).iloc[0]

    two_units = triangle()  # the same grid as MATPOWER solves it
    ends = np.tile(two_units["gen"][0], (2, 1))
    ends[:, :2] = [1, -50], [2, 47]
    two_units |= {"gen": np.vstack([two_units["gen"], ends]), "branch": two_units["branch"][1:]}
    two_units["bus"][1, 1] = 2
    del two_units["gencost"]
    solved, _ = runpf(two_units, ppoption(VERBOSE=0, OUT_ALL=0))
    flows = solved["branch"][:, 13:17].reshape(-1, 2)
    assert ours.vm_min_pu == pytest.approx(solved["bus"][:, 7].min())
    assert ours.loading_percent == pytest.approx(np.hypot(*flows.T).max() / 4, rel=1e-5)


def test_a_generator_replaces_a_lost_slack_however_wide_the_range_of_a_link_is():
    narrow, wide = (
        pf.contingencies(with_link((2, 1), (-most, most)), outages=["gen:1"]).loading_percent[0] for most in (5, 500)
    )
    assert wide == pytest.approx(narrow)


def test_a_link_does_not_cover_the_loss_of_the_only_generator():
    grid = with_link((2, 1), (-500, 500))
    grid["gen"][1, 7] = 0
    table = pf.contingencies(grid, outages=["gen:1", 1])
    assert list(table.attrs["outages_passed_over"]) == ["gen:1"]
