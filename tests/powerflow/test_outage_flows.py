"""The flows after outages against PYPOWER and against their definition, and their sensitivities."""

import copy

import attrs
import numpy as np
import pytest
from grids import case, pglib
from outage_flows import meshed_case
from pypower.api import case30, makeYbus, ppoption, runpf

import powerforms as pf
from powerforms.limits.layout import LimitLayout
from powerforms.network.contingency import Outage
from powerforms.powerflow.connection import Dependants, splits
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.operation import Operation, at_setpoints
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.powerflow.selection import NO_SLACK, SPLITS, select
from powerforms.results.tables import balanced_point

RESPONSES = [Response(limited, slack) for limited in (False, True) for slack in ("single", "shared")]


def flows_of(network, response, operation=None):
    return OutageFlows(network, operation or at_setpoints(network, response), response, EmergencyLimits.of(network))


def tight_case():
    """After most outages some unit is at a reactive limit, and a shared slack takes unit 2 to its maximum."""
    grid = case30()
    grid["gen"] = grid["gen"].astype(float)
    grid["gen"][1:, 3], grid["gen"][1, 8] = [33, 38, 11, 9, 12], 62
    return grid


def test_single_slack_agrees_with_pypower():
    grid = tight_case()
    network = pf.load(grid)
    outages = select(network, [*range(1, 13), (1, 6), "gen:2", ("gen:4", 7)]).outages
    (batch,) = flows_of(network, Response()).batches(outages)
    assert len(outages) == 15
    for column, outage in enumerate(outages):
        lost = copy.deepcopy(grid)
        lost["branch"][list(outage.branches), 10] = lost["gen"][list(outage.generators), 7] = 0
        result = runpf(lost, ppoption(VERBOSE=0, OUT_ALL=0))[0]
        ends = result["branch"][:, 13:17].T
        loading = np.maximum(np.hypot(*ends[:2]), np.hypot(*ends[2:])) / grid["branch"][:, 7]
        assert batch.vm[:, column] == pytest.approx(result["bus"][:, 7], abs=1e-7)
        assert batch.loading[:, column] == pytest.approx(loading, abs=1e-6)


def test_reactive_limits_and_shares_meet_their_definition():
    grid, response = tight_case(), Response(True, "shared")
    network = pf.load(grid)
    flows, outages = flows_of(network, response), select(network, "all").outages
    at, before = grid["gen"][:, 0].astype(int) - 1, 100 * flows.operation.generation.real
    (q_max, q_min, setpoint), most = grid["gen"][:, 3:6].T, grid["gen"][:, 8]
    (batch,), seen = flows.batches(outages), set()
    assert batch.solved.all()
    for column, outage in enumerate(outages):
        bus, branch, voltage = grid["bus"].copy(), grid["branch"].copy(), batch.voltage[:, column]
        bus[:, 0], branch[:, :2], branch[list(outage.branches), 10] = bus[:, 0] - 1, branch[:, :2] - 1, 0
        made = 100 * voltage * (makeYbus(100, bus, branch)[0] @ voltage).conj() + bus[:, 2:4] @ [1, 1j]
        left = np.delete(np.arange(6), list(outage.generators))
        assert np.delete(made, at[left]) == pytest.approx(0, abs=1e-5)
        p, q, rise = made.real[at], made.imag[at], abs(voltage[at]) - setpoint
        shift = ((p - before) / most)[left].max()
        assert p[left] == pytest.approx(np.minimum(before + shift * most, most)[left], abs=1e-5)
        assert q[left] == pytest.approx((q - 1e3 * rise).clip(q_min, q_max)[left], abs=1e-4)
        seen |= {("at a limit", *np.flatnonzero(rise[left] < -1e-6)), ("stopped", p[1] > 62 - 1e-5)}
    assert len(seen) > 8
    assert {("stopped", True), ("stopped", False)} <= seen


@pytest.mark.parametrize("response", RESPONSES[::3], ids=str)
def test_the_sweep_gives_what_newton_gives_with_many_units_at_their_limits(response, monkeypatch):
    network = pglib("case179_goc")
    flows = flows_of(network, response, Operation.of(network, balanced_point(network, pf.OPF(network).solve())))
    dependants = Dependants(network, network.closed_as_given)
    spurs = [dependants.with_all_cut_off(Outage(row, (row,))) for row in np.flatnonzero(dependants.bridges).tolist()]
    outages, by_newton, fallen_back = select(network, "all").outages[::5] + spurs[::5], flows.partly, []
    monkeypatch.setattr(flows, "partly", lambda outage, part: fallen_back.append(outage))
    (batch,) = flows.batches(outages)
    assert len(fallen_back) < len(outages) / 3
    for column in np.flatnonzero(batch.solved)[::2]:
        vm, loading = flows.measured(by_newton(outages[column], 1.0))
        assert batch.vm[:, column] == pytest.approx(vm, abs=1e-6, nan_ok=True)
        assert batch.loading[:, column] == pytest.approx(loading, abs=1e-6)


@pytest.mark.parametrize("response", RESPONSES, ids=str)
@pytest.mark.parametrize(
    ("outage", "part"),
    [
        (Outage("two branches", (0, 5)), 1.0),
        (Outage("a circuit", (3,), (0.5,)), 1.0),
        (Outage("the slack", generators=(0,)), 1.0),
        (Outage("a bus", (15,), generators=(5,), buses=(12,)), 1.0),
        (Outage("a part", (9,), generators=(3,)), 0.6),
    ],
    ids=lambda value: getattr(value, "id", ""),
)
def test_sensitivities_agree_with_differences(response, outage, part):
    network, random = pf.load(tight_case()), np.random.default_rng(0)
    flows, (units, buses, branches) = flows_of(network, response), (6, 30, 41)
    operation, quantities = flows.operation, np.r_[1, 3, 20, branches + 7, branches + 26, branches + buses + 1]

    def measured(change):
        pg, qg, p, q, w, va, z = np.split(change, np.cumsum([units, units, buses, buses, buses, buses]))
        moved = attrs.evolve(
            operation,
            generation=operation.generation + pg + 1j * qg,
            extra=p + 1j * q,
            setpoint=np.sqrt(operation.held_at**2 + w),
            voltage=operation.voltage * np.exp(1j * va),
        )
        scaled = {name: getattr(network.branches, name) * (1 + z) for name in ("y_ff", "y_ft", "y_tf", "y_tt")}
        other = flows_of(attrs.evolve(network, branches=attrs.evolve(network.branches, **scaled)), response, moved)
        vm, loading = other.measured(other.partly(outage, part))
        return np.r_[loading, vm, -vm][quantities]

    found = LimitLayout.of(network, flows.limits).sensitivities(flows, flows.partly(outage, part), quantities)
    change = 1e-5 * random.normal(size=found.shape[1])
    assert found @ change == pytest.approx((measured(change) - measured(-change)) / 2, rel=1e-3, abs=1e-8)


def test_a_line_that_is_open_at_one_end_carries_its_charging_until_it_is_lost():
    grid, network = meshed_case(), pf.load(meshed_case())
    given = attrs.evolve(network.given, open=frozenset({8}), idle={8: (0.3j, 0j)})
    flows, outages = flows_of(attrs.evolve(network, given=given), Response()), [Outage(3, (2,)), Outage(8, (7,))]
    (batch,) = flows.batches(outages)
    assert batch.loading[7] == pytest.approx([30 * batch.vm[1, 0] ** 2 / 120, 0])
    grid["branch"][7, 10] = 0
    without = runpf(grid, ppoption(VERBOSE=0, OUT_ALL=0))[0]["bus"][:, 7]
    assert batch.vm[:, 1] == pytest.approx(without)
    assert abs(flows.partly(outages[1], 1.0).voltage) == pytest.approx(without)


def test_outages_that_no_plan_could_survive_are_passed_over():
    network = pf.load(meshed_case())
    chosen = select(network, [1, 9, (1, 2), (1, 2, 8), "gen:1", ("gen:1", "gen:2", "gen:3")])
    assert [outage.id for outage in chosen.outages] == [1, "gen:1", "1+2"]
    assert chosen.passed_over == {9: SPLITS, "1+2+8": SPLITS, "gen:1+gen:2+gen:3": NO_SLACK}
    without_chords = ~np.isin(np.arange(9), [0, 7])
    outages = [Outage("", (1,)), Outage("", (1,), (0.5,)), Outage("", (0,)), Outage("", (8,), buses=(5,))]
    assert splits(network, without_chords, outages).tolist() == [True, False, False, False]


def test_no_flow_where_the_units_cannot_cover_a_loss():
    lines = [(1, 2, 0.05, 300, 30), (2, 3, 0.05, 300, 30), (1, 3, 0.05, 300, 30)]
    network = pf.load(case([0, 100, 0], [(1, 90, 10), (3, 120, 20)], lines))
    outages = select(network, "generators").outages
    solved = [next(flows_of(network, response).batches(outages)).solved.tolist() for response in RESPONSES[:2]]
    assert solved == [[True, True], [True, False]]
