import cvxpy as cp
import numpy as np
import pytest
from grids import RING, pglib, random_case

import powerforms as pf
from powerforms.engine.heuristics.ac_model import ACModel
from powerforms.engine.heuristics.trials import Trials
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.runtime.clock import Clock
from powerforms.solvers import workspace
from powerforms.solvers.compilers.compile_conic import compile_conic
from powerforms.solvers.local import Local
from powerforms.solvers.methods import newton
from powerforms.solvers.methods.branching import Brancher, Tree
from powerforms.solvers.methods.neighbourhood import Neighbourhoods
from powerforms.solvers.methods.safe_bound import dual_bound
from powerforms.solvers.program import Program, Result, Tuning


@pytest.mark.parametrize(
    ("formulation", "solvers"),
    [(pf.DC(), "highs scip gurobi"), (pf.SOC(), "highs scip gurobi"), (pf.QCCycles(), "scip"), (pf.SDP(), "highs")],
    ids=repr,
)
@pytest.mark.parametrize("problem", [pf.OPF, pf.OTS])
def test_solvers_agree(problem, formulation, solvers, capfd):
    expected = problem(RING, formulation).solve(solver="clarabel")
    for solver in solvers.split():
        solution = problem(RING, formulation).solve(solver=solver)
        assert (solution.status, solution.open_branches) == ("optimal", expected.open_branches)
        assert solution.objective == pytest.approx(expected.objective, rel=2e-4)
        assert solution.bus.lam_p.to_numpy() == pytest.approx(expected.bus.lam_p.to_numpy(), rel=2e-2)
    assert capfd.readouterr().out == ""


def test_gurobis_refusal_leads_to_the_open_solver(monkeypatch):
    import gurobipy

    def refuse(_):
        raise gurobipy.GurobiError(10010, "Model too large for size-limited license; visit a page")

    monkeypatch.setattr(gurobipy.Model, "optimize", refuse)
    solution = pf.OTS(RING, pf.DC()).solve(solver="gurobi")
    assert (solution.status, solution.open_branches) == ("optimal", [5])
    assert "Gurobi refused the model (Model too large" in solution.notes[0]


@pytest.mark.parametrize("formulation", [pf.QCExtremePoint(), pf.SDP()], ids=repr)
def test_the_bound_holds_however_inaccurately_the_solver_ends(formulation):
    conic = compile_conic(pf.OPF(pglib("case14_ieee"), formulation).build())
    exact, random = workspace.solve(conic), np.random.default_rng(0)
    assert exact.bound == pytest.approx(exact.value, rel=1e-5)
    for tolerance in (1e-1, 1e-2, 1e-4):
        assert (
            -np.inf < workspace.Workspace(conic, tolerance).solve(None, None, Clock()).bound <= exact.value * (1 + 1e-7)
        )
    for noise in (1e-9, 1e-6, 1e-3, 1):
        dual = conic.cones.project_dual(exact.duals * (1 + noise * random.normal(size=len(exact.duals))))
        bound = dual_bound(conic, conic.c, dual, conic.lower, conic.upper, exact.x)[0] + conic.offset
        assert bound <= exact.value * (1 + 1e-7)
    assert np.isfinite(conic.box).all()


@pytest.mark.parametrize(
    "formulation", [pf.DC(), pf.QCCycles(method="mccormick", lengths=3, spaces="cs"), pf.SDP()], ids=repr
)
def test_our_compiler_agrees_with_cvxpys(formulation):
    model = pf.OTS(RING, formulation).build()
    ours = workspace.solve(compile_conic(model)).value
    limits = []
    for variable in model.all_variables():
        low, high = model.domain(variable).lower, model.domain(variable).upper
        limits += [variable >= np.maximum(low, -1e3), variable <= np.minimum(high, 1e3)]
    problem = cp.Problem(cp.Minimize(model.objective), model.all_constraints() + limits)
    assert ours == pytest.approx(problem.solve(cp.CLARABEL, canon_backend="SCIPY"), rel=1e-5)


def test_other_atoms_compile_too():
    random, program = np.random.default_rng(0), Program()
    x = program.variable("x", 6)
    square = cp.reshape(x[:4], (2, 2), order="C")
    program.add(
        "all", cp.cumsum(x) <= 1, cp.norm(x, 1) <= 4, cp.trace(square) >= 0.5, square + square.T + np.eye(2) >> 0
    )
    program.add(
        "more",
        (random.normal(size=(3, 2)) @ square) @ np.ones(2) <= 2,
        cp.SOC(x[:2] + 3, cp.reshape(x, (2, 3), order="F"), axis=1),
    )
    program.minimize(random.normal(size=6) @ x + cp.sum_squares(x - 1) + cp.max(x))
    expected = cp.Problem(cp.Minimize(program.objective), program.all_constraints()).solve(cp.CLARABEL)
    assert workspace.solve(compile_conic(program)).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", ["case5_pjm", "case24_ieee_rts__api", "case89_pegase", "case118_ieee__sad"])
def test_our_local_solver_agrees_with_ipopt(name, monkeypatch):
    theirs = pf.OPF(pglib(name)).solve(solver="ipopt")
    monkeypatch.setattr(Local, "ipopt", None)
    ours = pf.OPF(pglib(name)).solve()
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert ours.bus.lam_p.to_numpy() == pytest.approx(theirs.bus.lam_p.to_numpy(), rel=1e-3)


def test_a_flat_start_across_tiny_impedances_needs_no_ipopt(caplog):
    with caplog.at_level("DEBUG", "powerforms"):
        assert pf.OPF(pglib("case2383wp_k__api")).solve(workers=1).objective == pytest.approx(2.7913e5, rel=1e-4)
    assert "Ipopt takes over" not in caplog.text


def test_ipopt_takes_over_where_our_local_solver_fails(monkeypatch):
    monkeypatch.setattr(newton, "local_optimum", lambda *_: Result())
    assert pf.OPF(pglib("case5_pjm")).solve().objective == pytest.approx(17551.89, abs=0.01)


@pytest.mark.parametrize("name", ["case30_ieee", "case39_epri__api"])
def test_our_conic_solver_agrees_with_clarabel(name, monkeypatch):
    conic = compile_conic(pf.OPF(pglib(name), ArctangentSDP()).build())
    exact = workspace.solve(conic).value
    monkeypatch.setattr(workspace, "Clarabel", None)
    ours = workspace.Workspace(conic, 1e-6, quick=True)
    assert exact * (1 - 3e-5) < ours.solve(None, None, Clock()).bound <= exact * (1 + 1e-6)
    assert 0.9 * exact <= ours.solve(None, None, Clock(), enough=0.9 * exact).bound <= exact
    hopeless = workspace.Workspace(conic.with_cutoff(0.9 * exact), 1e-6, quick=True)
    assert hopeless.solve(None, None, Clock()).bound == np.inf


def test_a_neighbourhood_bounds_the_whole_at_any_prices():
    conic, random = compile_conic(pf.OTS(pglib("case30_ieee"), Arctangent()).build()), np.random.default_rng(0)
    whole = workspace.solve(conic)
    for noise in (0, 1e-4, 0.1):
        parts = Neighbourhoods(conic, whole.duals * (1 + noise * random.normal(size=len(whole.duals))))
        for column in random.choice(conic.integers, 3):
            part = parts.around(np.array([column]), 100)
            bound = workspace.solve(part.conic).bound
            assert len(part.columns) <= 100 < len(conic.c) / 3
            assert (whole.value * (1 - 1e-4) if not noise else -np.inf) < bound <= whole.value * (1 + 1e-7)


def test_the_screening_solver_agrees_with_ipopt():
    model = pf.OTS(pglib("case30_ieee")).build()
    ac, ipopt = ACModel(model), ACModel(model, Tuning(by_name=True))
    closed, agreed = ac.solve(ac.upper), 0
    for branch in np.flatnonzero(ac.lower < ac.upper)[:15]:
        status = 1.0 * (np.arange(len(ac.upper)) != branch)
        quick = ac.screen(status, None, closed)
        if quick.x is not None:
            assert quick.value == pytest.approx(ipopt.solve(status).value, rel=1e-5)
            agreed += 1
    assert agreed >= 8


def test_screening_follows_an_opening_that_moves_much_power_in_many_periods():
    trials = Trials(ACModel(pf.OTS(pglib("case5_pjm"), periods=np.linspace(0.8, 1, 10).tolist()).build()))
    given, closed = trials.solve(trials.switching.start).result, np.arange(6) != 4
    assert trials.screen(closed, given, given.value).result.value == pytest.approx(trials.solve(closed).result.value)


def test_a_tree_older_than_the_models_bounds_loses_nothing():
    """Reduced costs must be read against the bounds in force, not the node's wider ones."""
    wide, narrow = (compile_conic(pf.OTS(RING, pf.SDP(), switchable=ids).build()) for ids in (None, [1]))
    best = pf.OTS(RING, pf.SDP(), switchable=[1]).solve().objective
    tree = Tree.root(wide)
    brancher = Brancher(workspace.Workspace(narrow, 1e-6), tree, Clock(), cutoff=best + 1)
    while tree.nodes:
        brancher.step()
    assert tree.bound == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("solver", ["highs", "scip", "gurobi"])
def test_a_negative_optimum_is_bounded_from_below(solver):
    grid = random_case(0)
    grid["gencost"][:, 5] *= -1
    for problem in (pf.OPF(grid, pf.SOC()), pf.OTS(grid, pf.SOC(), max_open=1)):
        optimum = problem.solve(solver="clarabel", gap=1e-7).objective
        assert optimum * 1.001 < problem.solve(solver=solver).lower_bound <= optimum * (1 - 1e-6) < 0
