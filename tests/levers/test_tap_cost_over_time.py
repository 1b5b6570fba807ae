"""The price of a tap's steps from one period to the next, against dynamic programming over pandapower's power flows."""

import functools
import itertools

import numpy as np
import pandapower as pp
import pytest
from levers.power_flows import losses_at

import powerforms as pf

POSITIONS = list(itertools.product(range(-2, 3), range(3)))  # of the tap and of the shunt


def substation(factor=1.0):
    net = pp.create_empty_network()
    high, low, far = (pp.create_bus(net, kv, min_vm_pu=0.94, max_vm_pu=1.04) for kv in (110, 20, 20))
    pp.create_ext_grid(net, high)
    steps = {"tap_side": "hv", "tap_neutral": 0, "tap_pos": 0, "tap_min": -2, "tap_max": 2, "tap_step_percent": 2.5}
    pp.create_transformer_from_parameters(
        net, high, low, 40, 110, 20, 0.4, 12, 14, 0.07, tap_changer_type="Ratio", **steps
    )
    pp.create_line_from_parameters(net, low, far, 2, 0.16, 0.12, 200, 1)
    pp.create_load(net, far, 20 * factor, 8 * factor)
    pp.create_shunt(net, far, -3, step=0, max_step=2)
    return net


@functools.cache
def losses(factor):
    return losses_at(substation(factor), POSITIONS)


def cheapest_day(factors, tap_cost):
    positions = np.array(POSITIONS)
    travel = abs(positions[:, None] - positions).sum(axis=2)
    cost = np.where(positions.any(axis=1), np.inf, 0.0)
    for factor in factors:
        cost = (cost[:, None] + tap_cost * travel).min(axis=0) + losses(factor)
    return cost.min()


@pytest.mark.parametrize(("factors", "tap_cost"), [((1, 0.3, 1), 0.002), ((1, 1, 0.3), 0.02)])
def test_the_day_equals_dynamic_programming(factors, tap_cost):
    best = cheapest_day(factors, tap_cost)
    options = {"taps": "all", "shunts": "all", "objective": "losses", "tap_cost": tap_cost, "periods": factors}
    assert pf.OPF(substation(), **options).solve().objective == pytest.approx(best, abs=1e-5)
    assert 0.85 * best < pf.OPF(substation(), pf.SOC(), **options).solve().lower_bound <= best + 1e-6
