"""An edited network is the one that the same edit of its source gives."""

import attrs
import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from grids import pypower_cost, random_case, triangle

import powerforms as pf
from powerforms.network.actions import Close, Open, Split, TapStep, from_row


def cost(network, formulation=pf.ACPolar):
    return pytest.approx(pf.OPF(network, formulation).solve().objective, rel=2e-5)


def meshed():
    """Without angle limits, which PYPOWER reads in its own way."""
    grid = random_case(1)
    grid["branch"][:, 11:13] = -360, 360
    return grid


@pytest.mark.parametrize("factors", [np.array([1, 1.2, 0.5, 1]), {2: 1.2, "3": 0.5}, pd.Series({3: 0.5, 2: 1.2})])
def test_loads_by_bus(factors):
    grid = meshed()
    edited = pf.load(grid).with_load(factors)
    grid["bus"][1:3, 2:4] *= [[1.2], [0.5]]
    assert cost(edited) == pypower_cost(grid)


def test_without_a_branch_and_a_generator():
    grid = meshed()
    grid["branch"][:, 5] *= 3
    edited = pf.load(grid).without([6, "gen:1"])
    grid["branch"][5, 10] = grid["gen"][0, 7] = 0
    grid["bus"][[0, 2], 1] = 1, 3
    assert cost(edited) == pypower_cost(grid)


def test_taps_and_shifts_by_either_way():
    grid = meshed()
    network = pf.load(grid)
    tap, shift = network.branches.tap.copy(), network.branches.shift.copy()
    tap[2], shift[0] = 1.06, np.radians(-4) + 2 * np.pi
    evolved = attrs.evolve(network, branches=attrs.evolve(network.branches, tap=tap, shift=shift))
    grid["branch"][2, 8], grid["branch"][0, 8:10] = 1.06, (1, -4)
    assert cost(network) != pypower_cost(grid)
    for edited in (evolved, network.with_taps({3: 1.06}, {1: -4})):
        assert cost(edited) == pypower_cost(grid)
        assert cost(edited, pf.DC) == pf.OPF(grid, pf.DC).solve().objective
        assert edited.branches.angle_min == pytest.approx(pf.load(grid).branches.angle_min)


def test_admittances_that_come_with_their_shift_are_not_turned_twice():
    branches = pf.load(triangle()).branches
    shift, turn = np.array([0.1, 0, 0]), np.exp([0.1j, 0, 0])
    by_hand = attrs.evolve(branches, shift=shift, y_ft=branches.y_ft * turn, y_tf=branches.y_tf / turn)
    assert by_hand.y_ft == pytest.approx(attrs.evolve(branches, shift=shift).y_ft)
    with pytest.raises(pf.InputError, match="lack their new tap or shift"):
        attrs.evolve(branches, shift=shift, y_ft=2 * branches.y_ft, y_tf=2 * branches.y_tf)


def test_a_split_bus():
    grid = meshed()
    grid["bus"][0, 5] = 12
    edited = Split(1, 5, branches=[4, 6], loads=[1], shunts=[1]).apply(pf.load(grid))
    grid["bus"] = np.r_[grid["bus"], grid["bus"][:1]]
    grid["bus"][4, :2], grid["bus"][0, 2:6], grid["branch"][[3, 5], 1] = (5, 1), 0, 5
    assert cost(edited) == pypower_cost(grid)
    assert pf.OPF(edited).solve().bus.index.tolist() == [1, 2, 3, 4, 5]


def test_actions_apply_themselves_and_say_themselves():
    grid = meshed()
    grid["branch"][4, 10] = 0
    network, actions = pf.load(grid), [Close(5), Open(6, from_bus=2, to_bus=1), TapStep(3, 1.02, 1.5)]
    for action in actions:
        network = action.apply(network)
    grid["branch"][4:, 10], grid["branch"][2, 8:10] = (1, 0), (1.02, 1.5)
    assert cost(network) == pypower_cost(grid)
    actions[2:] = TapStep(3, 1.02, 1.5, position=2), Split(1, 5, [4, 6], gens=[1])
    assert [from_row(action.as_row()) for action in actions] == actions
    assert list(map(str, actions)) == [
        "close 5",
        "open 6, bus 2 to 1",
        "tap 3: position 2, ratio 1.02, shift 1.5°",
        "split bus 1, moving to the new bus 5: branches 4, 6; gens 1",
    ]


def station():
    net = pp.create_empty_network()
    for kv in (110, 20, 10):
        pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_transformer3w(net, 0, 1, 2, "63/25/38 MVA 110/20/10 kV")
    for in_service in (True, False):
        pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV", in_service=in_service)
    pp.create_load(net, 1, 15, 3)
    pp.create_sgen(net, 1, 4)
    return net


def test_without_a_three_winding_transformer_and_a_fixed_unit():
    net = station()
    edited = pf.load(net).with_load({1: 0.8}).without(["trafo3w:0", "sgen:0"])
    net.trafo3w.in_service = net.sgen.in_service = False
    net.load.scaling = 0.8
    pp.runpp(net)
    found = pf.OPF(edited).solve()
    assert found.gen.p_mw.sum() == pytest.approx(net.res_ext_grid.p_mw[0], abs=1e-4)
    assert found.bus.vm_pu.to_numpy() == pytest.approx(net.res_bus.vm_pu.to_numpy(), abs=1e-6, nan_ok=True)


def test_closing_does_not_undo_an_edit():
    network = pf.load(station())
    assert pf.OTS(network.with_load(0.5), closable="all").network.buses.load.real.sum() == pytest.approx(5.5)
    for edited in (network.with_load({1: 0.5}), network.with_taps({"trafo:0": 1.05}), network.without(["trafo:0"])):
        with pytest.raises(pf.InputError, match="has changed since it was read"):
            pf.OTS(edited, closable="all")


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda network: network.with_load([1, 2]), "one for each of the 4"),
        (lambda network: network.with_load({9: 1}), "no bus 9"),
        (lambda network: network.with_load({2: -1}), "zero or more"),
        (lambda network: network.with_load("high"), "real number"),
        (lambda network: network.without([9]), "no branch 9"),
        (lambda network: network.with_taps({1: 0}), "must be positive"),
        (lambda network: network.with_split(1, [1]), "at least two"),
        (lambda network: network.with_split(1, [1, 2]), "do not end at bus 1: 2"),
        (lambda network: network.with_split(1, [1, 4], gens=[2]), "no generator 2"),
        (lambda network: network.with_split(1, [1, 4], new_bus=3), "already has a bus 3"),
    ],
)
def test_an_edit_that_cannot_be_made_is_refused(edit, words):
    with pytest.raises(pf.InputError, match=words):
        edit(pf.load(meshed()))


@pytest.mark.parametrize("value", [1.05, [1.05] * 5, np.ones(1)])
@pytest.mark.parametrize(("table", "column"), [("buses", "load"), ("branches", "tap"), ("generators", "p_max")])
def test_a_column_that_is_no_array_of_the_right_length_is_refused(table, column, value):
    with pytest.raises(pf.InputError, match=f"{column} must be a NumPy array with an entry for each of the . {table}"):
        attrs.evolve(getattr(pf.load("pglib_opf_case5_pjm"), table), **{column: value})
