"""Build the views of the grid after each outage, and after its corrective action, for a report."""

from collections.abc import Iterator, Sequence
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.network.actions import Action, Close, Open, from_row
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.given import Id, looked_up
from powerforms.powerflow.flows import OutageFlows
from powerforms.powerflow.rules import ROUNDING, EmergencyLimits
from powerforms.powerflow.switching import Stage
from powerforms.presentation.answer import branch_in_words
from powerforms.presentation.scene import Mark, Scene, View, called
from powerforms.security.analysis import Analysis

_MOST_NAMED = 3  # the most elements that the description of one outage names


def views_after(
    scene: Scene, analysis: Analysis, outages: Sequence[Outage], marks: Sequence[Mark] | None
) -> Iterator[tuple[Id, View]]:
    """Yield the id of each outage and the view of the grid after it.

    `marks` are the marks of the plan's actions, or None if the grid is shown as given.
    """
    for batch, _ in analysis.batches(outages):
        for column, whole in enumerate(batch.outages):
            outage = outages[batch.at[column]]
            voltage, vm, loading = batch.voltage[:, column], batch.vm[:, column], batch.loading[:, column]
            view = _view(scene, analysis, whole, voltage, vm, loading)
            shown = (*_marks_of_loss(scene, analysis.network, outage), *(marks or ()))
            is_planned = marks is not None
            closed = view.closed if is_planned else view.closed & scene.network.closed_as_given
            yield outage.id, attrs.evolve(view, closed=closed, is_planned=is_planned, marks=shown)


def view_after_remedy(scene: Scene, analysis: Analysis, outage: Outage, remedy: dict[str, Any], factor: float) -> View:
    """Return the grid after an outage and its `remedy`, which is a row of a result's `remedies`.

    `factor` is the result's emergency factor.
    """
    actions: list[Action] = [*map(Close, remedy["closed_branches"]), *map(Open, remedy["open_branches"])]
    actions += [from_row({"action": kind, **row}) for kind in ("split", "tap") for row in remedy[f"{kind}s"]]
    moves = {row["id"]: row["move_mw"] for row in remedy["redispatch"]}
    stage = Stage(analysis.network, analysis.operation)
    for action in actions:
        stage = stage.with_action(action)
    network, generators = stage.network, stage.network.generators
    moved = stage.operation.generation + generators.sign * looked_up(moves, generators.id, 0.0) / network.base_mva
    injections = [row for move in remedy["levers"] for row in move["injections"]]
    buses = network.bus_positions([row["bus"] for row in injections])
    extra = stage.operation.extra.copy()
    np.add.at(extra, buses, [complex(row["p_mw"], row["q_mvar"]) / network.base_mva for row in injections])
    operation = attrs.evolve(stage.operation, generation=moved, extra=extra)
    limits = EmergencyLimits.of(network, factor)
    flows = OutageFlows(network, operation, analysis.response, limits)
    state = flows.partly(outage, 1.0)
    if state is None:
        voltage = np.full(len(network.buses), np.nan, complex)
        vm = voltage.real
        loading = np.full(len(network.branches), np.nan)
    else:
        voltage = state.voltage
        vm, loading = flows.measured(state)
    remedied = attrs.evolve(analysis, network=network, operation=operation, limits=limits)
    marks = _marks_of_loss(scene, network, outage) + scene.marks_of(actions) + scene.marks_of_moves(moves.items())
    marks += scene.marks_of_injections((row["bus"], complex(row["p_mw"], row["q_mvar"])) for row in injections)
    return attrs.evolve(_view(scene, remedied, outage, voltage, vm, loading), marks=marks)


def _view(scene: Scene, analysis: Analysis, outage: Outage, voltage: Array, vm: Array, loading: Array) -> View:
    """Return the view of one post-contingency power flow, whose voltages are NaN if it has diverged."""
    network, branches, limits = analysis.network, analysis.network.branches, analysis.limits
    in_service = 1.0 * analysis.operation.closed
    in_service[list(outage.branches)] *= 1 - np.array(outage.shares)
    near, far = voltage[branches.from_bus], voltage[branches.to_bus]
    power = network.base_mva * in_service * (near * (branches.y_ff * near + branches.y_ft * far).conj()).real
    outside = np.maximum(limits.vm_min - vm, vm - limits.vm_max) > ROUNDING
    return View(
        closed=scene.on_branches(network, in_service > 0, scene.network.closed_as_given),
        loading=scene.on_branches(network, np.where(np.isfinite(limits.ratings).any(axis=0), 100 * loading, np.nan)),
        p_mw=scene.on_branches(network, np.where(branches.ideal, np.nan, power)),
        vm=scene.on_buses(network, vm),
        outside=scene.on_buses(network, 1.0 * outside) == 1,
        is_planned=True,
        remark="No power flow was found." if np.isnan(voltage).all() else "",
    )


def _marks_of_loss(scene: Scene, network: Network, outage: Outage) -> list[Mark]:
    """Return a mark for each branch and generator that the outage takes out of service."""
    drawn = scene.network
    lines = set(network.branches.id[list(outage.branches)])
    units = {*network.generators.id[list(outage.generators)]}
    marks = [
        Mark("lost", f"{called('branch', label)} lost", branch=row)
        for row, label in enumerate(drawn.branches.id.tolist())
        if label in lines
    ]
    marks += [
        Mark("lost", f"{called('generator', label)} lost", bus=bus)
        for label, bus in zip(drawn.generators.id, drawn.generators.bus.tolist(), strict=True)
        if label in units
    ]
    return marks + [
        Mark("lost", f"{label} lost", bus=scene.position_of(network.given.fixed_units[label][0]))
        for label in outage.fixed_units
    ]


def loss_in_words(network: Network, outage: Outage) -> str:
    """Describe an outage by its id and the names of the first few elements that it takes out of service."""
    branches, given, ids = network.branches, network.given, network.buses.id
    units = [*network.generators.id[list(outage.generators)], *outage.fixed_units]
    if len(outage.branches) == 1 and not units and str(outage.id) == str(branches.id[row := outage.branches[0]]):
        ends = given.terminals.get(outage.id, ids[[branches.from_bus[row], branches.to_bus[row]]])
        return branch_in_words(outage.id, given.names.get(outage.id), network, *ends)
    parts = [(called("branch", label), given.names.get(label)) for label in branches.id[list(outage.branches)]]
    parts += [(called("generator", label), given.unit_names.get(label)) for label in units]
    words = ", ".join(f"{label} ({name})" if name else label for label, name in parts[:_MOST_NAMED])
    if len(parts) == len(units) == 1 and str(outage.id) in (str(units[0]), f"gen:{units[0]}"):
        return words
    name = f" ({given.names[outage.id]})" if outage.id in given.names else ""
    more = f" and {len(parts) - _MOST_NAMED} more" if len(parts) > _MOST_NAMED else ""
    return f"{outage.id}{name}: {words}{more}"
