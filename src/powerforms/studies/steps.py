"""Turn a plan's actions into a switching sequence for a control room."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics import validators
from powerforms.basics.arrays import Array
from powerforms.basics.files import PathLike
from powerforms.basics.notes import Note, as_notes
from powerforms.engine import routing
from powerforms.errors import InputError, some
from powerforms.formats.changes import with_less_load
from powerforms.formats.choices import as_solved
from powerforms.formats.load import load
from powerforms.limits.posed import AlreadyPosed, PosedLimit, pose_all
from powerforms.network.actions import Action, Close, Open
from powerforms.network.data import Network
from powerforms.powerflow.operation import Operation, at_setpoints
from powerforms.powerflow.rules import ROUNDING, Response
from powerforms.powerflow.switching import Stage
from powerforms.presentation.changes import changes_between
from powerforms.problems.opf import OPF
from powerforms.reductions.spec import ModelSpec
from powerforms.results.actions import every_action
from powerforms.results.columns import COLUMNS, table
from powerforms.results.options import restored
from powerforms.results.solution import Solution
from powerforms.results.tables import balanced_point, injected_by_levers, point_of, tables_in_order
from powerforms.runtime.clock import Clock, DefaultSeconds, interruptible, limit_name, limited
from powerforms.security.baseline import Baseline
from powerforms.security.corrective.options import SHORT_TERM_FACTOR
from powerforms.studies.before_and_after import as_given, has_known_objective, not_restorable, unsecured
from powerforms.studies.contingencies import limits_of, plan_in
from powerforms.studies.step_order import FEW, Ordering, Step

# The smallest voltage violation that gets a note, in pu. An optimum lies at its limits, so most steps exceed one a bit.
_SMALLEST_NOTED = 0.01


def switching_steps(
    network: Any,
    solution: Solution | PathLike,
    *,
    short_term_factor: float | None = None,
    time_limit: float | None = DefaultSeconds(30),
    work_limit: float | None = None,
    state: str | None = None,
) -> pd.DataFrame:
    """Order a plan's actions so that the grid stays supplied and the worst loading on the way is least.

    Parameters
    ----------
    network : Network or any source
        The grid that the plan was made for, as anything that `powerforms.load` takes.
    solution : Solution or path
        The plan, or its file.
    short_term_factor : float, optional
        The factor on the emergency ratings that no step should pass. The default is the plan's own, or else 1.25.
    time_limit : float, default 30
        Seconds of wall clock, after which the grid is no longer redispatched between the steps.
    work_limit : float, optional
        Units of counted work. It replaces the default time limit.
    state : str, optional
        The period or state whose actions to order. Of periods, the default is the one with the most load.

    Returns
    -------
    pandas.DataFrame
        A row for each action, by its id. It has the worst loading and the voltages just after the step, at the
        dispatch before it, the angle across the open breaker, and the `objective` once the grid is redispatched.
        A step `breaks_limits` if it has no power flow or passes the short-term limits. `attrs["notes"]` says what was
        assumed.

    Examples
    --------
    >>> import powerforms as pf
    >>> grid = pf.load("pglib_opf_case5_pjm")
    >>> steps = pf.switching_steps(grid, pf.OTS(grid, max_open=1).solve())  # doctest: +SKIP
    """
    with limited(time_limit, work_limit) as clock:
        return _steps_of(load(network), plan_in(solution, None), short_term_factor, state, clock)


def _steps_of(
    network: Network, result: Solution | None, short_term_factor: float | None, state: str | None, clock: Clock
) -> pd.DataFrame:
    """Return the table of `switching_steps`."""
    if result is None or result.objective is None:
        raise InputError("steps need a plan, and this result holds none")
    state = busiest_period(result) if state is None else state
    if state is None and len({(*each.open_branches, *each.closed_branches) for each in result.states.values()}) > 1:
        raise InputError("the states of this plan take different actions, so steps need one of them as state=")
    plan = result.in_state(state)
    factor = _Factor((plan.short_term_factor or SHORT_TERM_FACTOR) if short_term_factor is None else short_term_factor)
    solved = _solved(network, plan)
    actions = every_action(solved, plan)
    steps, notes = [], []
    if actions:
        response = Response.of(network, plan.enforce_q_limits if plan.slack else None, plan.slack)  # type: ignore[arg-type]
        with interruptible(), np.errstate(all="ignore"):
            redispatch = _Redispatch(plan, len(actions), clock)
            before = _with_breakers(network, plan)
            injected = injected_by_levers(solved, plan)[: len(before.buses)]  # second busbars come last, and have none
            start, first_note = redispatch.start(before, injected, response)
            short_term = factor.short_term_factor * redispatch.options["emergency_factor"]
            loading = np.nan_to_num(plan.branch.loading_percent.max() / 100)
            ordering = Ordering(actions, response, short_term, redispatch, clock, loading + 1e-6, redispatch.limits)
            steps = ordering.steps(start)
        _check_end(steps[-1].stage, solved, plan)
        if redispatch.ends_at_plan:
            steps[-1] = attrs.evolve(steps[-1], objective=result.objective)
        notes = [first_note, f"A step's short-term limits are the emergency ratings times {short_term:.4g}."]
        notes += redispatch.notes([step.objective for step in steps])
        notes += _notes_on_voltages(steps)
        notes += _notes_on_limits(steps, redispatch.limits) + limits_of(plan)[1]
        if not ordering.is_optimal:
            why = f"there are more than {FEW} actions" if len(actions) > FEW else f"the {limit_name()} ran out"
            notes.append(f"Not every order of the steps was tried, since {why}.")
    if changes_between(result):
        notes.append(
            f"The steps lead from the grid as given to period {plan.periods.index[0]}, not from the period before."
        )
    columns = [[getattr(step, name) for step in steps] for name in COLUMNS["steps"][2:]]
    kinds = [actions[step.number].kind for step in steps]
    ids = [actions[step.number].as_row()["id"] for step in steps]
    found = table("steps", ids, [list(range(1, len(steps) + 1)), kinds, *columns] if steps else None)
    found.attrs = {
        "notes": as_notes(notes, "steps"),
        "state": str(plan.periods.index[0]) if len(plan.periods) else None,
    }
    return found


def busiest_period(result: Solution) -> str | None:
    """Return the name of the period with the most load, or None if the result has no periods."""
    return str(result.periods.load_mw.idxmax()) if len(result.periods) and result.states else None


def state_of_steps(result: Solution) -> str | None:
    """Return the period that a result's own table of steps is for."""
    return result.steps_state or busiest_period(result)


def _notes_on_voltages(steps: Sequence[Step]) -> list[str]:
    """Return a note on the steps just after which a voltage is clearly beyond its normal limits."""
    beyond = {
        number: step.stress[1] for number, step in enumerate(steps, 1) if _SMALLEST_NOTED < step.stress[1] < np.inf
    }
    if not beyond:
        return []
    which = f"{'steps' if len(beyond) > 1 else 'step'} {some(beyond)}"
    text = (
        f"A voltage is beyond its normal limits just after {which}, by up to {max(beyond.values()):.3f} pu. "
        "Voltages do not count towards breaks_limits."
    )
    return [Note(text, "steps_voltage")]


def _notes_on_limits(steps: Sequence[Step], limits: Sequence[PosedLimit]) -> list[str]:
    """Return notes on the steps just after which one of the plan's user-defined limits is violated."""
    notes: list[str] = []
    for posed in limits:
        if (posed.branches_in(np.arange(len(posed))) & posed.network.branches.ideal).any():
            text = f"The steps were not checked against the limit {posed.name!r}, which needs the flow in a switch."
            notes.append(Note(text, "limits_unchecked"))
            continue
        excesses = {number: step.excesses.get(posed.name, 0.0) for number, step in enumerate(steps, 1)}
        if beyond := {number: excess for number, excess in excesses.items() if excess}:
            notes.append(
                f"The limit {posed.name!r} is passed by up to {max(beyond.values()):.3g} {posed.limit.unit} just after "
                f"these steps: {some(beyond)}. It has no short-term value, so it does not count towards breaks_limits."
            )
    return notes


@attrs.frozen
class _Factor:
    """A holder that validates the argument `short_term_factor` under its own name."""

    short_term_factor: float = attrs.field(validator=validators.positive)


def _solved(network: Network, plan: Solution) -> Network:
    """Return the network with the plan's topology and taps. Refuse a plan that does not fit it."""
    solved = as_solved(network, plan)
    tables_in_order(solved, plan)
    if plan.ac_feasible and len(plan.actions):
        try:
            balanced_point(solved, plan)
        except InputError as error:
            raise InputError(f"{error}, so its steps cannot be worked out") from None
    return solved


def _check_end(stage: Stage, solved: Network, plan: Solution) -> None:
    """Raise an `InputError` unless the last step leaves the same branch admittances and shunts as the plan has."""
    grids = (stage.network, stage.operation.closed), (solved, plan.branch.closed[solved.branches.id].to_numpy(bool))
    reached, planned = (
        dict(zip(grid.branches.id[closed], grid.branches.y_ft[closed], strict=True)) for grid, closed in grids
    )
    lines = {label for label, admittance in (reached | planned).items() if admittance}
    shunts = [grid.buses.shunt.sum() + grid.idle[:, ~closed].sum() for grid, closed in grids]
    if not np.allclose(*shunts) or not all(np.isclose(reached.get(at, 0), planned.get(at, 0)) for at in lines):
        raise InputError(f"the plan for {plan.case} changes the grid in a way that its actions do not say")


def _with_breakers(network: Network, plan: Solution) -> Network:
    """Return the grid before the first step, including every branch and switch that the plan could operate."""
    return as_solved(network, attrs.evolve(plan, splits=table("splits"), taps=table("taps"), shunts=table("shunts")))


@attrs.define(eq=False)
class _Redispatch:
    """The redispatch between steps, which solves the plan's own problem on a fixed topology."""

    plan: Solution
    count: int  # the number of actions in the plan
    clock: Clock
    options: dict[str, Any] = attrs.Factory(lambda self: restored(self.plan.options), takes_self=True)
    baseline: Baseline | None = None
    has_own_baselines: bool = False
    limits: Sequence[PosedLimit] = ()  # the plan's user-defined limits, posed on the grid before the first step

    @property
    def ends_at_plan(self) -> bool:
        """Whether the plan's objective is that of the last step."""
        return self.plan.ac_feasible and self.plan.periods.empty

    @property
    def obstacle(self) -> str | None:
        """The reason why the grid cannot be redispatched between steps, or None if it can."""
        if objects := not_restorable(self.plan):
            return f"the result holds only a description of its {' and '.join(objects)}"
        if not has_known_objective(self.plan):
            return f"the result does not say how to pose {self.plan.problem}"
        return "the unit commitment is not solved again" if self.options["commitment"] else None

    def start(self, network: Network, injected: Array, response: Response) -> tuple[Stage, str]:
        """Return the grid before the first step, and a note on how it is run.

        Its network has the plan's objective for costs, so that every redispatch is measured from the same point. What
        the plan's levers have `injected` is taken off its loads, and so is held through all steps.
        """
        given = as_given(with_less_load(network, injected), self.plan, response, optimised=True)
        if given.runs_at is None:
            raise InputError(f"{network.name} has no power flow as given, from which the steps could start")
        network, optimum = given.network, given.optimum
        operation = Operation.of(network, point_of(network, optimum)) if optimum else at_setpoints(network, response)
        problem = unsecured(network, self.plan)
        start = "the AC-OPF of the grid as given" if optimum else "the grid's own setpoints"
        note = f"The first step starts from {start}."
        self.limits = pose_all(limits_of(self.plan)[0], network)
        point = Stage(network, operation).point
        broken = bool(point.violations(network).keys() & {"rating", "voltage"})
        broken |= any(posed.excess_at(point, network).max() > ROUNDING for posed in self.limits)
        if broken and has_known_objective(self.plan) and (optimum := problem.solve(workers=1)).ac_feasible:
            operation = Operation.of(network, point_of(network, optimum))
            note = Note(
                "Before the first step, redispatch to the AC-OPF of the grid as given: "
                "its own setpoints break a limit.",
                "steps_redispatch_first",
            )
        if injected.any():  # the baseline and a redispatch are measured from the grid with its levers as given
            problem, optimum = unsecured(with_less_load(network, -injected), self.plan), None
        if self.plan.security == "no-worse" and (optimum := optimum or problem.solve(workers=1)).ac_feasible:
            point = point_of(network, optimum)
            self.baseline = Baseline({"": attrs.evolve(point, extra=point.extra - injected)})
        posed = with_less_load(problem.posed_network(), injected) if has_known_objective(self.plan) else network
        return Stage(posed, operation), note

    def __call__(self, stage: Stage, taken: Sequence[Action]) -> tuple[Stage, float]:
        """Redispatch the grid after the actions `taken`, and return the new stage and its objective.

        If no redispatch is found, or none is needed, return the stage unchanged and NaN.
        """
        plan, network = self.plan, stage.network
        if self.obstacle or self.clock.expired or (len(taken) == self.count and self.ends_at_plan):
            return stage, np.nan
        security: dict[str, Any] = {}
        if plan.security not in ("none", "meshed"):
            security = {name: self.options[name] for name in ("outages", "emergency_factor")}
            security |= {name: getattr(plan, name) for name in ("security", "slack", "enforce_q_limits")}
            security["violation_cost"] = plan.violation_cost
            if self.options["corrective_actions"] or self.options["corrective_ramp"]:
                security |= {name: self.options[name] for name in ("corrective_actions", "corrective_ramp")}
                security["short_term_factor"] = plan.short_term_factor
        fits = all(isinstance(action, Open | Close) for action in taken)
        self.has_own_baselines |= plan.security == "no-worse" and not fits
        limits = [AlreadyPosed(posed) for posed in self.limits]
        spec = ModelSpec(OPF(network, **security, limits=limits), baseline=self.baseline if fits else None)
        found = routing.solve(spec, Clock(self.clock.left), workers=1)
        if not found.ac_feasible or found.objective is None or self.clock.expired:
            return stage, np.nan
        openings = self.options["open_cost"] * sum(isinstance(action, Open) for action in taken)
        return Stage(network, Operation.of(network, point_of(network, found))), found.objective + openings

    def notes(self, objectives: list[float]) -> list[str]:
        """Return notes on what the steps' objectives assume or leave out."""
        notes = []
        if np.isnan(objectives).any():
            why = self.obstacle
            if not why:
                why = "none was found in the time allowed" if self.clock.limit < np.inf else "none was found"
            notes.append(f"After a step without an objective there is no redispatch, since {why}.")
        if len(self.plan.periods):
            period = self.plan.periods.index[0]
            notes.append(f"The steps are taken in the period {period}, and their objective is for an hour of it alone.")
        if self.options["tap_cost"]:
            notes.append("The objective of each step but the last leaves out tap_cost.")
        if len(self.plan.injections):
            notes.append(
                "The levers are set before the first step, and their injections are held as the plan has them. "
                "The objective of each step but the last leaves out their cost."
            )
        if self.plan.levers.outage.notna().any():
            notes.append("The redispatch after a step does not count on corrective moves of the levers.")
        if self.has_own_baselines:
            notes.append('After a split or a tap, "no-worse" is measured against the AC-OPF of that step.')
        return notes
