"""The order of a plan's actions, against every order in PYPOWER and against pandapower's power flow."""

import copy
import functools
import itertools
import json

import attrs
import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pandapower.topology
import pytest
from grids import case, pglib
from pypower.api import case14, ppoption, runopf, runpf

import powerforms as pf
from powerforms.cli.main import main
from powerforms.network.actions import Close, Open
from powerforms.network.choices import with_choices
from powerforms.results.actions import table_of_actions

QUIET = ppoption(VERBOSE=0, OUT_ALL=0)


def plan_of(source, actions, **options):
    """The result that takes just these actions."""
    network = with_choices(pf.load(source), [action.id for action in actions if action.kind == "close"])
    network = functools.reduce(lambda grid, action: action.apply(grid), actions, network)
    return attrs.evolve(
        pf.OPF(network, **options).solve(workers=1),
        actions=table_of_actions((action, np.nan, None) for action in actions),
        open_branches=[action.id for action in actions if action.kind == "open"],
        closed_branches=[action.id for action in actions if action.kind == "close"],
    )


def rated_case14():
    grid = case14()
    grid["branch"][:, 5:8] = np.array([130, 75, 60, 55, 45, 40, 60, 35, 25, 50, *[25] * 10])[:, None]
    grid["bus"][:, 11:13] = 1.1, 0.9
    return grid


def opened(grid, ids):
    grid = copy.deepcopy({name: grid[name] for name in ("version", "baseMVA", "bus", "gen", "branch", "gencost")})
    grid["branch"][[label - 1 for label in ids], 10] = 0
    return grid


def test_the_order_is_the_best_of_all_and_its_figures_are_pypowers():
    grid, ids = rated_case14(), (19, 7, 5)
    optimum = functools.cache(lambda done: runopf(opened(grid, done), QUIET))

    @functools.cache
    def step(done, label):
        assert optimum(done)["success"]
        flow = runpf(opened(optimum(done), [label]), QUIET)[0]
        branch, bus = flow["branch"], flow["bus"]
        loading = 100 * np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T)) / branch[:, 5]
        return loading.max(), bus[:, 7].min(), abs(np.subtract(*bus[branch[label - 1, :2].astype(int) - 1, 8]))

    ways = {
        order: np.array([step(frozenset(order[:at]), order[at]) for at in range(3)])
        for order in itertools.permutations(ids)
    }
    worst = {order: rows[:, 0].max() for order, rows in ways.items()}
    assert worst[ids] > min(worst.values()) + 1
    steps = pf.switching_steps(grid, plan_of(grid, [Open(label) for label in ids]), short_term_factor=1.1)
    order = tuple(steps.index)
    assert worst[order] == pytest.approx(min(worst.values()), abs=0.05)
    assert steps[["loading_percent", "vm_min_pu", "angle_degree"]].to_numpy() == pytest.approx(ways[order], rel=3e-3)
    assert steps.objective.tolist() == pytest.approx([optimum(frozenset(order[:at]))["f"] for at in (1, 2, 3)], 1e-5)
    assert steps.breaks_limits.tolist() == (ways[order][:, 0] > 110).tolist()


def test_a_feeder_closes_before_it_opens_and_each_step_is_runpps():
    net = pandapower.networks.case33bw()
    actions = [Open(f"line:{at}") for at in (6, 8, 13, 31)] + [Close(f"line:{at}") for at in (32, 33, 34, 35)]
    steps = pf.switching_steps(net, plan_of(net, actions[::-1], objective="losses"))
    assert steps.action.tolist() == ["close", "open"] * 4
    pp.runpp(net, numba=False)
    for row in steps.itertuples():
        line, before = int(row.Index.removeprefix("line:")), net.res_bus.va_degree.copy()
        net.line.loc[line, "in_service"] = row.action == "close"
        assert nx.is_connected(pandapower.topology.create_nxgraph(net))
        pp.runpp(net, numba=False)
        angles = (before if row.action == "close" else net.res_bus.va_degree)[
            net.line.loc[line, ["from_bus", "to_bus"]]
        ]
        found = row.vm_min_pu, row.angle_degree, row.objective
        assert found == pytest.approx((net.res_bus.vm_pu.min(), np.ptp(angles), net.res_line.pl_mw.sum()), abs=1e-5)


def test_a_voltage_far_beyond_its_limit_on_the_way_is_noted():
    lax = copy.deepcopy(net := pandapower.networks.case33bw())
    lax.bus.loc[1:, "min_vm_pu"] = 0.7
    steps = pf.switching_steps(net, plan_of(lax, [Close("line:35"), Open("line:24")], objective="losses"))
    net.line.loc[[35, 24], "in_service"] = True, False
    pp.runpp(net, numba=False)
    assert f"just after step 2, by up to {0.9 - net.res_bus.vm_pu.min():.3f} pu" in " ".join(steps.attrs["notes"])


def tight_triangle():
    """Without the line 1-3, the 100 MW from bus 1 all pass the line 1-2, until bus 3 takes over."""
    return case(
        [0, 70, 30],
        [(1, 250, 12), (3, 250, 35)],
        [(1, 2, 0.08, 70, 360), (2, 3, 0.12, 400, 360), (1, 3, 0.1, 400, 360)],
    )


@pytest.mark.parametrize(("emergency", "factor", "breaks"), [(0, 1, True), (90, 1, False), (0, 1.3, False)])
def test_the_short_term_limits_follow_the_emergency_ratings(emergency, factor, breaks):
    grid = tight_triangle()
    grid["branch"][0, 6:8] = emergency
    plan = plan_of(grid, [Open(3)], emergency_factor=factor)
    steps = pf.switching_steps(grid, plan)
    assert 140 < steps.loading_percent[3] < 160
    assert steps.breaks_limits.tolist() == [breaks]
    assert ("Step 1 breaks the short-term limits" in repr(attrs.evolve(plan, steps=steps))) == breaks


def test_a_split_is_a_step_with_the_angle_between_its_busbars():
    network = pglib("case30_ieee")
    plan = pf.OTS(network, splittable=[2], max_open=0).solve(workers=1, work_limit=0.5)
    (row,) = pf.switching_steps(network, plan).itertuples()
    assert (row.Index, row.action, row.objective) == (2, "split", plan.objective)
    assert 1 < row.angle_degree < 10


def test_taps_and_shunts_are_steps_and_each_is_runpps():
    net = two_levels()
    plan = pf.OPF(net, objective="losses", taps="all", shunts="all").solve(workers=1, work_limit=0.3)
    steps = pf.switching_steps(net, plan)
    assert sorted(steps.action) == ["shunt", "tap"]
    for row in steps.itertuples():
        if row.action == "tap":
            net.trafo["tap_pos"] = plan.taps.position[row.Index]
        else:
            net.shunt["step"] = plan.shunts.step[row.Index]
        pp.runpp(net, numba=False)
        assert (row.vm_min_pu, row.objective) == pytest.approx(
            (net.res_bus.vm_pu.min(), net.res_ext_grid.p_mw.sum() - 8), abs=1e-5
        )
    labels = {text.get_text() for text in pf.plot_grid(two_levels(), plan).axes[1].texts}
    assert f"tap trafo:0 to {plan.taps.position.iloc[0]:.0f}" in labels


def two_levels():
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.05) for kv in (110, 20, 20)]
    pp.create_ext_grid(net, buses[0])
    pp.create_transformer(net, *buses[:2], "25 MVA 110/20 kV")
    pp.create_line(net, *buses[1:], 5, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_load(net, buses[2], 8, 4)
    pp.create_shunt(net, buses[2], -1, step=0, max_step=3)
    return net


def test_the_steps_of_a_day_are_at_the_loads_of_a_period():
    network = pglib("case5_pjm")
    day = pf.OTS(network, periods=[0.9, 1.05, 1], switchable=[5]).solve(workers=1, work_limit=3)
    for state, factor in ((None, 1.05), (day.periods.index[0], 0.9)):
        alone = pf.switching_steps(network.with_load(factor), plan_of(network.with_load(factor), [Open(5)]))
        found = pf.switching_steps(network, day, state=state)
        assert found[["loading_percent", "objective"]].to_numpy() == pytest.approx(
            alone[["loading_percent", "objective"]].to_numpy(), rel=1e-4
        )


def test_without_time_the_steps_are_still_checked():
    grid = rated_case14()
    steps = pf.switching_steps(grid, plan_of(grid, [Open(19), Open(7), Open(5)]), time_limit=0)
    assert steps.objective.isna().tolist() == [True, True, False]
    assert steps.loading_percent.notna().all()
    assert any("no redispatch" in note for note in steps.attrs["notes"])


def test_what_has_no_steps_is_refused():
    network = pglib("case5_pjm")
    plan = plan_of(network, [Open(5)])
    for grid, result, cause in (
        (network, attrs.evolve(plan, objective=None), "holds none"),
        (network.with_load(1.1), plan, "no power flow"),
        (pglib("case14_ieee"), plan, "does not fit"),
        (network, attrs.evolve(plan, actions=table_of_actions([(Open(4), 0, None)])), "do not say"),
    ):
        with pytest.raises(pf.InputError, match=cause):
            pf.switching_steps(grid, result)


def test_the_flag_adds_the_steps_to_the_json(tmp_path, capsys):
    words = ["ots", "pglib_opf_case5_pjm", "-f", "ac", "--max-open", "1", "--workers", "1", "--steps", "--json"]
    assert main([*words, "-o", str(tmp_path / "plan.json")]) == 0
    (row,) = json.loads(capsys.readouterr().out)["steps"]
    assert (row["id"], row["action"], row["objective"]) == (5, "open", pytest.approx(15174.03, abs=0.01))
    assert "1. open 5: " in repr(pf.Solution.load(tmp_path / "plan.json"))
