"""Compute the figures that a report lists for every period of a plan."""

import attrs
import numpy as np

from powerforms.errors import InputError
from powerforms.formats.choices import as_solved
from powerforms.network.data import Network
from powerforms.network.periods import with_period
from powerforms.powerflow.operation import at_setpoints
from powerforms.powerflow.rules import Response
from powerforms.powerflow.switching import Stage
from powerforms.presentation.answer import UNSAFE, beyond_limits
from powerforms.presentation.contents import PeriodFigures
from powerforms.presentation.scene import Scene, View, buses_of_units
from powerforms.results.actions import splits_in_any_state
from powerforms.results.solution import Solution
from powerforms.results.tables import tables_of
from powerforms.runtime.clock import interrupted
from powerforms.studies.before_and_after import at_schedule
from powerforms.studies.contingencies import Findings, OutageStudy


def view_at_setpoints(scene: Scene, network: Network, response: Response) -> View:
    """Solve the network's power flow at its setpoints, and return it as a view of the scene."""
    point = Stage(network, at_setpoints(network, response)).point
    near, far = np.where(network.branches.ideal, np.nan, point.flows(network))
    flows, prices = np.array([near.real, near.imag, far.real, far.imag]), np.zeros((2, len(network.buses)))
    return scene.view(tables_of(network, point, flows, prices), False)


def period_figures(
    scene: Scene, network: Network, result: Solution, study: OutageStudy, known: dict[str, Findings]
) -> list[PeriodFigures]:
    """Return the figures of each period.

    `known` has the outage analysis of the period that is drawn. If it is empty, no other period gets one either.
    """
    response = Response.of(network, study.enforce_q_limits, study.slack)
    has_splits = bool(splits_in_any_state(result))
    found = []
    for name, period in result.periods.iterrows():
        plan = result.in_state(name)
        figures = PeriodFigures(
            name=str(name),
            hours=period.hours,
            load_mw=period.load_mw,
            objective=period.cost,
            loading_percent=_number(plan.branch.loading_percent.max()),
            redispatch_mw=plan.redispatch.move_mw.abs().sum() if len(plan.redispatch) else None,
            units_off=plan.units_off if result.options.get("commitment") else [],
        )
        if has_splits:
            figures = attrs.evolve(figures, unit_buses=buses_of_units(as_solved(network, plan)))
        if len(plan.redispatch):
            scheduled = at_schedule(with_period(network, plan.loads, plan.offers), plan)
            figures = _with_schedule(figures, scene, scheduled, response)
        if name in known or (known and not interrupted.is_set()):
            try:
                figures = _with_outages(figures, known.get(str(name)) or study.of(network, plan))
            except InputError as error:
                figures = attrs.evolve(figures, omission=f"The outages of period {name}: {error}.")
        found.append(figures)
    return found


def _with_schedule(figures: PeriodFigures, scene: Scene, network: Network, response: Response) -> PeriodFigures:
    """Add the highest loading and the violated limits of the period's schedule before redispatch."""
    try:
        view = view_at_setpoints(scene, network, response)
    except InputError:
        return attrs.evolve(figures, has_no_power_flow_as_given=True)
    worst = _number(np.fmax.reduce(view.loading, initial=np.nan))
    return attrs.evolve(figures, given_loading_percent=worst, given_beyond=beyond_limits(scene, view))


def _with_outages(figures: PeriodFigures, findings: Findings) -> PeriodFigures:
    """Add the unsafe outages and their total violation, unless the analysis is empty or incomplete."""
    table = findings.table
    if table.empty or (table.status == "interrupted").any():
        return figures
    return attrs.evolve(
        figures, unsafe_outages=table.id[table.status.isin(UNSAFE)].tolist(), violation_mva=table.violation_mva.sum()
    )


def _number(value: float) -> float | None:
    """Return the value as a float, or None if it is NaN."""
    return None if np.isnan(value) else float(value)
