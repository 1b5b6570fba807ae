import numpy as np
import pytest
from grids import RING, case, cheapest, enumerated, name_of, pglib, random_case

import powerforms as pf


@pytest.mark.parametrize(
    ("seed", "formulation"),
    list(enumerate([pf.SOC(), pf.SDP(), pf.QCRecursiveMcCormick(), pf.QCCycles()])),
    ids=name_of,
)
def test_no_plan_below_the_cutoff_is_removed(seed, formulation):
    grid = random_case(seed)
    plans = enumerated(grid, pf.ACPolar())
    cutoff = sorted(plan.objective for plan in plans.values())[3] * (1 + 1e-6)
    bounds = pf.tighten(pf.OTS(grid, formulation), cutoff=cutoff, rounds=2, workers=1)
    assert bounds.angle_reduction > 0.3
    for opened, plan in plans.items():
        if plan.objective > cutoff:
            continue
        closed = ~np.isin(bounds.branch.index, opened)
        angle = (
            plan.bus.va_degree[grid["branch"][:, 0]].to_numpy() - plan.bus.va_degree[grid["branch"][:, 1]].to_numpy()
        )
        assert plan.bus.vm_pu.between(bounds.bus.vm_min_pu - 1e-7, bounds.bus.vm_max_pu + 1e-7).all()
        assert ((bounds.branch.angle_min_degree - 1e-5 <= angle) & (angle <= bounds.branch.angle_max_degree + 1e-5))[
            closed
        ].all()
        assert not (bounds.branch.status == np.where(closed, "open", "closed")).any()
        assert not any(closed[list(cycle)].all() for cycle in bounds.broken_cycles)
    assert pf.OTS(grid, pf.QCCycles(), bounds=bounds).solve(solver="clarabel").lower_bound <= cheapest(plans) * (
        1 + 1e-7
    )
    assert pf.OTS(grid, bounds=bounds).solve(workers=1).objective == pytest.approx(cheapest(plans), rel=1e-5)


def test_tightening_closes_most_of_an_opf_gap():
    network, formulation = pglib("case3_lmbd"), pf.QCExtremePoint()
    bounds = pf.tighten(pf.OPF(network, formulation), cutoff=5812.65, workers=1)
    assert 5810 < pf.OPF(network, formulation, bounds=bounds).solve().lower_bound <= 5812.65
    assert bounds.voltage_reduction > 0.5
    assert bounds.free_lines == 0


def test_status_of_branches_and_cycles():
    """Only the direct branch can open, and it must."""
    grid = case([0, 0, 100], [(1, 300, 10)], [(1, 2, 0.1, 200, 30), (2, 3, 0.1, 200, 30), (1, 3, 0.05, 20, 30)])
    problem = pf.OTS(grid, pf.SDP())
    assert pf.tighten(problem, workers=1).branch.status.tolist() == ["closed", "closed", "open"]
    only_cycles = pf.tighten(problem, targets=["cycles"], workers=1)
    assert (only_cycles.broken_cycles, only_cycles.free_lines) == (((0, 1, 2),), 3)
    assert pf.OTS(grid, pf.SOC(), bounds=only_cycles).solve().open_branches == [3]


def test_a_cutoff_below_the_optimum_is_a_bound_and_no_proof_of_infeasibility():
    bounds = pf.tighten(pf.OTS(RING, pf.SOC()), cutoff=1000, workers=1)
    solution = pf.OTS(RING, pf.SOC(), bounds=bounds).solve()
    assert bounds.empty
    assert (solution.status, solution.lower_bound) == ("unknown", 1000)


def test_bounds_know_their_problem():
    bounds = pf.tighten(pf.OPF(RING, pf.SOC()), rounds=1, workers=1)
    others = [
        pf.OTS(RING, bounds=bounds),
        pf.OPF(RING, objective="losses", bounds=bounds),
        pf.OPF(pf.load(RING).with_load(0.9), bounds=bounds),
    ]
    for other in others:
        with pytest.raises(pf.InputError, match="bounds hold for OPF"):
            other.solve()
        with pytest.raises(pf.InputError, match="bounds hold for OPF"):
            pf.certify(other, workers=1)
    with pytest.raises(pf.InputError, match="relaxation"):
        pf.tighten(pf.OPF(RING, pf.DC()))


def test_workers_find_the_same_bounds():
    alone, together = (
        pf.tighten(pf.OTS(RING, pf.QCExtremePoint()), cutoff=4000, rounds=1, workers=count) for count in (1, 2)
    )
    assert together.angle_reduction == pytest.approx(alone.angle_reduction, abs=0.02)
    assert together.angle_reduction > 0.5
