"""What must hold for some settings on one grid."""

import functools
import warnings
import zlib
from types import SimpleNamespace

import attrs
import numpy as np

import powerforms as pf
from powerforms.engine.bounding.choice import relaxation_for
from powerforms.engine.bounding.plan_check import miss_of_plan
from powerforms.engine.routing import search_space
from powerforms.engine.splitting import SplitSpace
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime import work
from powerforms.runtime.clock import Clock
from powerforms.security.requirement import Requirement
from powerforms.solvers.program import Tuning
from powerforms.studies.saved_plan import plan_from
from sweep.enumeration import enumerated_optimum
from sweep.power_flows import faults_in_power_flow
from sweep.settings import BY_NAME, accepted, problem_with
from sweep.sources import grid_of

_TOO_DEAR = 1e-3  # a cutoff at the optimum would hide a wrong bound, so the bounding gets a plan that costs more
_BATCHES = 6  # of solves, for the bound
_WORK = 2  # for a search; the enumeration finds what it misses


@attrs.frozen
class Verdict:
    outcome: str  # "refused", "plan" or "no plan"
    faults: list


def verdict_on(source, seed, names):
    grid, settings = grid_of(source, seed), [BY_NAME[name] for name in names]
    with warnings.catch_warnings(), np.errstate(all="ignore"), work.counting():
        warnings.simplefilter("ignore")
        options, refusal = accepted(grid, settings)
        if refusal:
            return Verdict("refused", _faults_of_refusal(refusal, options))
        problem = problem_with(grid, options)
        plan = problem.solve(workers=1, work_limit=_WORK)
        enumerated = enumerated_optimum(problem) if isinstance(problem, pf.OTS) else np.inf
        if not plan.ac_feasible and plan.status != "infeasible":  # the checks need a plan
            plan = problem.solve(workers=1, work_limit=10 * _WORK)
        faults = [note for note in plan.notes if "task failed" in note]
        for state in (plan.states or [None]) if plan.ac_feasible else ():
            faults += faults_in_power_flow(grid, plan, state) + _faults_after_outages(grid, options, plan, state)
            faults += _faults_of_limits(grid, options, plan.in_state(state))
        optimum = min(_cost(plan), enumerated)
        bound, miss = _bound_alone(problem, optimum, plan if plan.ac_feasible else None)
        if _is_above(bound, optimum):
            faults.append(f"the bound is {bound:.8g}, above the optimum of {optimum:.8g}")
        if miss:
            faults.append(f"the relaxation cuts off the plan: {miss}")
        faults += _faults_of_freedom(grid, options, settings, bound, optimum)
    return Verdict("plan" if plan.ac_feasible else "no plan", faults)


def _cost(plan):
    return plan.objective if plan.ac_feasible else np.inf


def _faults_of_limits(grid, options, plan):
    """Judge the sweep's own limit by the plan's table of branches, and under "strict" by its outage analysis."""
    faults = []
    for limit in options.get("limits", ()):
        values = np.array([plan.branch.p_from_mw[limit.circuit], plan.branch.q_from_mvar[limit.to_c]])
        if not np.allclose(values, plan.limits.value, atol=1e-3):
            faults.append(f"the table of limits has {plan.limits.value.tolist()}, and the flows are {values}")
        if np.maximum(limit.lower - values, values - limit.upper).max() > 1e-3:
            faults.append(f"the flows {values} break the limit")
        if options.get("security") == "strict":
            rows = pf.violations(grid.network, plan, options.get("outages"), progress=False, workers=1)
            broken = rows.outage[(rows.limit == "IntoTheHub") & ~rows.outage.isin(plan.remedies.index)]
            faults += [f"the limit is broken after the outage {label}" for label in broken]
    return faults


def _faults_of_refusal(refusal, options):
    named = [option for option in options if option in refusal]
    return [] if len(named) > 1 else [f"the refusal names only {named}: {refusal}"]


def _faults_of_freedom(grid, options, settings, bound, cost):
    """More freedom must not raise the bound above the plan with less. One setting of each direction is left out."""
    faults, random = [], np.random.default_rng(zlib.crc32(repr([setting.name for setting in settings]).encode()))
    comparable = [each for each in settings if not (each.moves_baseline and options.get("security") == "no-worse")]
    for direction in (1, -1):
        if not (candidates := [setting for setting in comparable if setting.freedom == direction]):
            continue
        left_out = candidates[random.integers(len(candidates))]
        try:
            other = problem_with(
                grid, {name: value for name, value in options.items() if name != left_out.option}, like=options
            )
        except pf.InputError:  # another setting needs it
            continue
        if direction > 0:
            freer, narrower = bound, _cost(other.solve(workers=1, work_limit=_WORK))
        else:
            freer, narrower = _bound_alone(other, cost, None)[0], cost
        if _is_above(freer, narrower):
            faults.append(
                f"on the freer side of {left_out.name} the bound is {freer:.8g}, above a plan of {narrower:.8g}"
            )
    return faults


def _is_above(bound, cost):
    return bound > cost + 2e-5 * abs(cost) + 1e-3


def _faults_after_outages(grid, options, plan, state):
    """Judge the plan's own outage analysis by the definition of its level."""
    level = options.get("security")
    if level is None:
        return []
    table, own = _analysis(grid, options, plan, state), plan.in_state(state)
    excused = table.index.isin(own.remaining.outage[own.remaining.limit == "power flow"])
    remedied = table.index.isin(own.remedies.index)
    is_wrong = table.status == "splits"
    if level != "meshed":
        is_wrong |= (table.status == "diverged") & ~excused & ~(remedied & (level == "best-effort"))
    if level in ("strict", "no-worse"):
        most, low, high = 100.0, 0.94, 1.06
        if level == "no-worse":
            before = _analysis(grid, options, _baseline(grid, _frozen(options)), state).reindex(table.index)
            most = np.fmax(most, before.loading_percent + 2)
            low, high = np.fmin(low, before.vm_min_pu - 0.01), np.fmax(high, before.vm_max_pu + 0.01)
            excused |= (before.status == "diverged") | before.status.isna()
        allowed = most * np.where(remedied, options.get("short_term_factor", 1.25), 1)
        is_outside = (table.vm_min_pu < low - 1e-4) | (table.vm_max_pu > high + 1e-4)
        is_wrong |= ((table.loading_percent > allowed + 0.01) | (is_outside & ~remedied)) & ~excused
    if level == "best-effort":
        is_wrong |= (table.violation_mva > 0.05) & ~remedied & ~table.index.isin(own.remaining.outage)
    faults = [f"the plan fails its own analysis of the outage {label}" for label in table.index[is_wrong]]
    if not plan.states and plan.outages_checked != len(table) and not plan.radial:
        faults.append(f"the plan was checked for {plan.outages_checked} outages, and its analysis has {len(table)}")
    return faults


def _analysis(grid, options, plan, state):
    rules = {
        name: options[name] for name in ("outages", "emergency_factor", "enforce_q_limits", "slack") if name in options
    }
    return pf.contingencies(grid.network, plan, **rules, state=state, progress=False, workers=1).set_index("id")


def _frozen(options):
    """The options that the baseline of "no-worse" depends on."""
    names = ("objective", "costs", "periods", "hours", "ramp", "commitment", "final_soc", "limits")
    return tuple(
        (name, tuple(value.items()) if name == "costs" else value) for name, value in options.items() if name in names
    )


@functools.cache
def _baseline(grid, options):
    return pf.OPF(grid.network, **{name: dict(value) if name == "costs" else value for name, value in options}).solve(
        workers=1
    )


def _bound_alone(problem, optimum, solution):
    """Return the bound that is proven without a search, and the constraint that cuts off the solution, if any does.

    The solution is lifted into the relaxation with a state for every outage of its last period.
    """
    dearer = SimpleNamespace(value=optimum + _TOO_DEAR * abs(optimum) + 0.01, binding=()) if optimum < np.inf else None
    search = SimpleNamespace(best=dearer, started=True, suggest=lambda *_, **__: None)
    spec, clock, notes = ModelSpec(problem), Clock(600), []
    space = search_space(spec, Tuning(), clock)
    methods = space.bounding_methods(search, clock, 0.0, 1, None)
    for method in methods:
        _run(method.steps())
    bound = max(method.bound for method in methods)
    if isinstance(space, SplitSpace):
        plan = solution and plan_from(space, solution, clock, notes)
        misses = (method.miss_of(plan, clock) for method in methods if plan and method.bound > -np.inf)
        return bound, notes or next(filter(None, misses), None)
    if not (plan := solution and plan_from(space, solution, clock, notes)):
        return bound, notes
    relaxation = relaxation_for(space.spec, space.model)
    outages = range(*Requirement(space.model, space.spec.baseline).first[-2:]) if relaxation.secure else ()
    root = methods[0].root_spec(plan.value).varied(outages=tuple(outages), formulation=relaxation.light)
    return bound, miss_of_plan(root, plan, clock)


def _run(steps):
    replies = None
    for _ in range(_BATCHES):
        try:
            replies = [function(*arguments) for function, *arguments in steps.send(replies)]
        except StopIteration:
            return
