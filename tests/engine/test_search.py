"""The moves of the plan search, and the search that makes them."""

import numpy as np
import pytest
from grids import pglib

import powerforms as pf
from powerforms.engine.heuristics import job, moves
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.iterated import IteratedLocalSearch
from powerforms.engine.heuristics.switching import Switching
from powerforms.engine.heuristics.trials import Trials
from powerforms.runtime.clock import Clock
from powerforms.runtime.parallel import Pool
from powerforms.runtime.scheduling import run_jobs
from powerforms.solvers.methods import newton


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


def test_a_perturbation_moves_the_open_point_along_lines_in_series():
    """Branches 180, 182 and 181 form a chain, and opening two of them would cut off a bus."""
    switching, random = Switching.of(pf.OTS(pglib("case118_ieee")).build()), np.random.default_rng(0)
    closed, estimates = switching.flipped(switching.start, [180]), 1.0 * (np.arange(186) == 179)
    drawn = [moves.perturbed(switching, closed, estimates, random)[0] for _ in range(40)]
    assert all(map(switching.allows, drawn))
    assert sum(each[180] and not each[179] for each in drawn) >= 20


def test_an_opening_that_keeps_failing_is_drawn_rarely_but_not_never():
    switching = Switching.of(pf.OTS(pglib("case5_pjm")).build())
    dead_ends, (bad, good, untried) = moves.DeadEnds(switching), np.eye(6, dtype=bool)[:3]
    for turn in range(10):
        dead_ends.note(bad, False)
        dead_ends.note(good, turn % 2 == 0)
    assert 0 < dead_ends.chance(bad) == dead_ends.chance(bad | good) < 0.05
    assert dead_ends.chance(good) == dead_ends.chance(untried) == dead_ends.chance(bad & good) == 1


def test_hasty_screening_is_rough_only_above_the_best_plan():
    ac = ACModel(pf.OTS(pglib("case30_as__api")).build())
    start, signs = ac.solve(ac.upper), set()
    careful, hasty = Trials(ac), Trials(ac, best=start.value)
    for closed in filter(ac.switching.allows, ~np.eye(len(ac.upper), dtype=bool)):
        if (exact := careful.screen(closed, start).result.value) < np.inf:
            error = abs(hasty.screen(closed, start).result.value - exact)
            assert error <= 0.03 * max(exact - start.value, 0)
            signs.add(bool(error))
    assert signs == {False, True}


def test_an_infeasible_topology_is_given_up_soon_even_under_a_high_cutoff(monkeypatch):
    """Its cost stays low while its duals run away."""
    ac, steps, advance = ACModel(pf.OTS(pglib("case118_ieee__api")).build()), [], newton._Iterate.advance
    start = ac.solve(ac.upper)
    monkeypatch.setattr(newton._Iterate, "advance", lambda *arguments: steps.append(1) or advance(*arguments))
    trial = Trials(ac).screen(ac.switching.flipped(ac.switching.start, [7]), start, 1.1 * start.value)
    assert not trial.feasible
    assert len(steps) < 15


def test_a_large_gain_is_followed_although_the_duals_overshoot():
    ac = ACModel(pf.OTS(pglib("case89_pegase__api")).build())
    trials, start, closed = Trials(ac), ac.solve(ac.upper), ac.switching.flipped(ac.switching.start, [8])
    screened = trials.screen(closed, start, start.value).result.value
    assert screened == pytest.approx(trials.solve(closed).result.value, rel=1e-6)
    assert screened < 0.9 * start.value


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
