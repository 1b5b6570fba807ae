"""After an outage, a unit has the reactive limits of its capability curve at its output."""

import pypowsybl.loadflow as lf
import pytest
from formats.test_powsybl_meaning import triangle

import powerforms as pf


def with_a_curve():
    """At its 31 MW, GB can give 28.5 Mvar. It needs more than that once line AC is lost."""
    net = triangle()
    net.create_curve_reactive_limits(id=2 * ["GB"], p=[0.0, 200.0], min_q=2 * [-150.0], max_q=[13.0, 113.0])
    return net


def least_voltage_without_ac(net):
    net.update_lines(id="AC", connected1=False, connected2=False)
    exact = {"newtonRaphsonConvEpsPerEq": "1e-8"}
    assert (
        lf.run_ac(net, lf.Parameters(distributed_slack=False, provider_parameters=exact))[0].status.name == "CONVERGED"
    )
    return net.get_buses().v_mag.min() / 220


@pytest.mark.filterwarnings("ignore:No branch has a rating")
def test_the_analysis_is_that_of_pypowsybl():
    net = with_a_curve()
    table = pf.contingencies(net, outages=["AC"], enforce_q_limits=True)
    assert table.vm_min_pu[0] == pytest.approx(least_voltage_without_ac(net), abs=1e-6)
    assert net.get_generators().q["GB"] == pytest.approx(-28.5)


def test_a_secure_plan_holds_in_pypowsybl_and_above_its_bound():
    net = with_a_curve()
    net.update_voltage_levels(id=["VA", "VB", "VC"], low_voltage_limit=3 * [211.2], high_voltage_limit=3 * [224.4])
    options = {"security": "strict", "outages": ["AC"], "enforce_q_limits": True, "costs": {"GA": 10, "GB": 50}}
    grid = pf.load(net)
    plan = pf.OPF(grid, **options).solve()
    assert pf.OPF(grid, pf.SOC(), **options).solve().lower_bound <= plan.objective * (1 + 1e-6)
    pf.apply_plan(net, plan)
    assert 0.96 - 1e-6 < least_voltage_without_ac(net) < 0.961
