import attrs
import cvxpy as cp
import numpy as np
import pytest
from grids import RELAXATIONS, RING, case, name_of, pglib

import powerforms as pf
from powerforms.results.tables import point_of

# PGLib's baseline (AC cost, SOC and QC gaps in per cent, DC cost), and Guo, Nagarajan and Bodur's bounds.
PUBLISHED = {
    "case3_lmbd": (5812.64, 1.32, 1.22, 5695.9, 5756.46, 5756.46),
    "case5_pjm": (17551.89, 14.55, 14.55, 17480, 14999.79, 15001.86),
    "case14_ieee__sad": (2776.79, 21.53, 21.48, None, 2244.63, 2412.89),
    "case24_ieee_rts__sad": (76917.96, 9.55, 2.93, 78122, 74813.09, 75224.47),
    "case30_ieee": (8208.52, 18.84, 18.81, 7472.8, 6676.24, 6676.24),
    "case118_ieee": (97213.61, 0.91, 0.79, 93101, 96464.53, 96471.75),
}


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_figures(name):
    ac, soc, qc, dc, extreme_point, cycles = PUBLISHED[name]

    def solve(formulation):
        return pf.OPF(pglib(name), formulation).solve(workers=1)

    assert solve(pf.ACPolar()).objective == pytest.approx(ac, rel=1e-5)
    assert solve(pf.DC()).objective == (dc and pytest.approx(dc, rel=1e-4))
    assert solve(pf.SOC()).lower_bound == pytest.approx(ac * (1 - soc / 100), abs=2e-4 * ac)
    assert ac * (1 - (qc + 0.02) / 100) <= solve(pf.QCRecursiveMcCormick()).lower_bound <= extreme_point * 1.0001
    assert solve(pf.QCExtremePoint()).lower_bound == pytest.approx(extreme_point, rel=1e-4)
    assert solve(pf.QCCycles()).lower_bound == pytest.approx(cycles, rel=2e-4)


def test_sdp_closes_the_gap_that_qc_leaves():
    assert pf.OPF(pglib("case30_ieee"), pf.SDP()).solve().lower_bound == pytest.approx(8208.52, rel=2e-5)


def test_cycle_methods_and_spaces():
    def bound(**settings):
        return pf.OPF(pglib("case14_ieee__sad"), pf.QCCycles(**settings)).solve().lower_bound

    full = bound(method="extreme_point")
    assert full == pytest.approx(2412.89, rel=1e-5)
    assert bound(lengths=()) == pytest.approx(2244.63, rel=1e-5)
    for settings in ({"method": "mccormick"}, {"spaces": "cs"}, {"spaces": "w"}, {"lengths": 3}):
        assert 2245 < bound(**settings) <= full * (1 + 1e-6)


def test_what_each_kind_of_formulation_claims():
    exact, relaxed, approximate = (
        pf.OPF(RING, formulation).solve() for formulation in (pf.ACPolar(), pf.SOC(), pf.DC())
    )
    assert (exact.status, exact.ac_feasible, exact.lower_bound, exact.gap) == ("feasible", True, None, None)
    assert (relaxed.status, relaxed.ac_feasible, relaxed.gap) == ("optimal", False, None)
    assert relaxed.lower_bound <= relaxed.objective <= exact.objective
    assert (approximate.ac_feasible, approximate.lower_bound) == (False, None)


def test_only_a_relaxation_proves_infeasibility():
    grid = case([0, 100], [(1, 300, 10)], [(1, 2, 0.1, 50, 30)])
    assert [pf.OPF(grid, formulation).solve().status for formulation in (pf.ACPolar(), pf.DC())] == ["unknown"] * 2
    assert {pf.OPF(grid, formulation).solve().status for formulation in RELAXATIONS} == {"infeasible"}


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.DC(), pf.SOC()], ids=name_of)
def test_prices_are_the_slope_of_cost_in_load(formulation):
    network = pf.load(RING)
    solution = pf.OPF(network, formulation).solve()
    for column, step in (("lam_p", 1e-3), ("lam_q", 1e-3j))[: 1 + formulation.has_reactive_power]:
        costs = []
        for sign in (1, -1):
            buses = attrs.evolve(network.buses, load=network.buses.load + sign * step * (network.buses.id == 2))
            costs.append(pf.OPF(attrs.evolve(network, buses=buses), formulation).solve().objective)
        assert solution.bus[column][2] == pytest.approx((costs[0] - costs[1]) / 0.2, abs=0.02)


def test_losses_as_the_objective():
    least, cheapest = pf.OPF(RING, objective="losses").solve(), pf.OPF(RING).solve()
    assert least.objective == pytest.approx(least.gen.p_mw.sum() - 230, abs=1e-5)
    assert least.gen.p_mw.sum() < cheapest.gen.p_mw.sum()
    assert (
        0.95 * least.objective
        < pf.OPF(RING, pf.SDP(), objective="losses").solve().lower_bound
        <= least.objective + 1e-6
    )


@pytest.mark.parametrize("formulation", [pf.ACPolar(), pf.DC(), pf.QCCycles()], ids=name_of)
@pytest.mark.parametrize(
    "limit",
    [
        lambda pg: pg[0] <= 0.8,
        lambda pg: cp.square(pg[0]) <= 0.64,
        lambda pg: cp.sum_squares(pg[:1]) <= 0.64,
        lambda pg: cp.SOC(cp.Constant(0.8), pg[:1]),
        lambda pg: cp.sum(cp.vstack([pg, 2 * pg]), axis=0)[0] / 3 + cp.Variable(nonneg=True) == 0.8,
    ],
)
def test_a_users_constraint(formulation, limit):
    problem = pf.OPF(RING, formulation)
    model = problem.build()
    model.add("mine", limit(model.pg))
    assert problem.solve(model=model).gen.p_mw[1] == pytest.approx(80, abs=1e-2)
    assert model.pg.value[0] == pytest.approx(0.8, abs=1e-4)
    assert problem.solve().gen.p_mw[1] > 85


def test_a_nonconvex_constraint_in_a_relaxation_is_refused_by_name():
    problem = pf.OPF(RING, pf.SOC())
    model = problem.build()
    model.add("wrong way", cp.square(model.pg) >= 1)
    with pytest.raises(pf.InputError, match="wrong way"):
        problem.solve(model=model)


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("balance", lambda point: {"va": point.va + np.array([0, 1e-5, 0, 0])}),
        ("balance", lambda point: {"vm": point.vm * np.nan}),
        ("voltage", lambda point: {"vm": point.vm + 0.1}),
        ("reference angle", lambda point: {"va": point.va + 0.1}),
        ("angle", lambda point: {"va": point.va + np.array([0, 2 * np.pi, 0, 0])}),
        ("rating", lambda point: {"va": 1.1 * point.va}),
        ("active power", lambda point: {"generation": point.generation + 5}),
        ("reactive power", lambda point: {"generation": point.generation + 5j}),
        ("islands", lambda point: {"closed": np.array([0, 0, 1, 1, 1], bool)}),
    ],
)
def test_the_ac_check_sees_each_violation(kind, change):
    network = pf.load(RING)
    point = point_of(network, pf.OPF(network).solve())
    assert not point.violations(network)
    assert kind in attrs.evolve(point, **change(point)).violations(network)


@pytest.mark.parametrize(
    "call",
    [
        lambda: pf.OPF(RING, "soc"),
        lambda: pf.OPF(RING, objective="profit"),
        lambda: pf.OPF(RING).solve(solver="clarabel"),
        lambda: pf.OPF(RING, pf.SOC()).solve(solver="ipopt"),
        lambda: pf.OPF(RING, pf.SDP()).solve(solver="scip"),
        lambda: pf.OPF(RING).solve(time_limit=-1),
        lambda: pf.OPF(RING).solve(gap=5),
        lambda: pf.OPF(RING).solve(workers=0),
        lambda: pf.OTS(RING, max_open=-1),
        lambda: pf.OTS(RING, switchable=[9]),
        lambda: pf.OTS(RING, open_cost=np.nan),
        lambda: pf.CAP(RING, vm_min=1.2),
        lambda: pf.QCCycles(lengths=(5,)),
        lambda: pf.certify(pf.OTS),
    ],
)
def test_bad_arguments(call):
    with pytest.raises(pf.InputError):
        call()
