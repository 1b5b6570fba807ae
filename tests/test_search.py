"""The moves of the plan search, and the search that makes them."""

import numpy as np
import pytest
from grids import pglib

import powerforms as pf
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import run_jobs
from powerforms.search import job, moves
from powerforms.search.ac_model import ACModel
from powerforms.search.iterated import IteratedLocalSearch
from powerforms.search.switching import Switching
from powerforms.search.trials import Trials


def some_topology(switching, random):
    return moves.towards(switching, random.random(len(switching.group)), 0.2)


@pytest.mark.parametrize("options", [{}, {"max_open": 3}, {"parallel_together": True}], ids=str)
def test_a_perturbation_in_an_area_is_allowed_and_leaves_the_rest_alone(options):
    switching, random = Switching.of(pf.OTS(pglib("case118_ieee"), **options).build()), np.random.default_rng(0)
    moved = 0
    for _ in range(40):
        closed, estimates = some_topology(switching, random), random.normal(size=len(switching.group))
        area = moves.area(switching, closed, estimates, random)
        perturbed, flipped = moves.perturbed(switching.within(area, closed), closed, estimates, random)
        assert 0 < area.mean() < 0.5
        assert switching.allows(perturbed)
        assert (perturbed == closed)[~area].all()
        assert (perturbed == switching.flipped(closed, flipped)).all()
        moved += bool(flipped)
    assert moved >= 15


def test_the_search_leaves_the_local_optimum_where_single_flips_stall():
    """Single flips from all closed stall some 5% above the published plan, 2925.11. Certify proves 2797.22."""
    ac = ACModel(pf.OTS(pglib("case30_as__api")).build())
    search = IteratedLocalSearch(0, ac.solve(ac.upper))
    while search.best.value > 2798 and ac.solves < 5000:
        search.step(ac)
    assert 2797.22 <= ac.plan(search.best).value <= 2798


@pytest.mark.parametrize(("options", "most"), [({}, np.inf), ({"max_open": 1}, 1), ({"max_open": 3}, 3)], ids=str)
def test_the_limit_on_actions_is_read_from_the_rows(options, most):
    assert Switching.of(pf.OTS(pglib("case14_ieee"), **options).build()).most_actions == most


def test_one_solve_of_a_batch_tells_which_flips_pay():
    ac = ACModel(pf.OTS(pglib("case500_goc")).build())
    trials = Trials(ac, np.random.default_rng(0))
    start, groups = trials.of(ac.solve(ac.upper)), [469, 622, 579, 442, 565, 724]
    alone = [
        start.penalised_cost - trials.solve(ac.switching.flipped(start.closed, [group])).penalised_cost
        for group in groups
    ]
    together = trials.solve(ac.switching.flipped(start.closed, groups))
    assert min(alone) < 0 < max(alone)
    assert (np.sign(trials.realised_savings(start, together)[groups]) == np.sign(alone)).all()


def test_a_further_start_cannot_take_the_whole_time_limit(monkeypatch):
    limits, original = [], job.solve_from
    monkeypatch.setattr(job, "solve_from", lambda ac, start: limits.append(ac.clock.limit) or original(ac, start))
    search = job.Search(ACModel(pf.OPF(pglib("case5_pjm")).build()), None, clock := Clock(1000), 1, 0)
    search.try_the_usual_starts()
    run_jobs(Pool(workers=1), [search], clock, lambda: False)
    assert limits[0] > 900
    assert 0 < max(limits[1:]) < 100
