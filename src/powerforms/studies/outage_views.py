"""The grid after single outages, for a report."""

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

_NAMED = 3  # elements of one outage


def views_after(
    scene: Scene, analysis: Analysis, outages: Sequence[Outage], marks: Sequence[Mark] | None
) -> Iterator[tuple[Id, View]]:
    """`marks` are the plan's, and None for the grid as given."""
    for batch, _ in analysis.batches(outages):
        for column, whole in enumerate(batch.outages):
            outage, flow = outages[batch.at[column]], (batch.voltage, batch.vm, batch.loading)
            view = _view(scene, analysis, whole, *(values[:, column] for values in flow))
            shown = (*_marks_of_loss(scene, analysis.network, outage), *(marks or ()))
            closed = view.closed & (scene.network.closed_as_given | (marks is not None))
            yield outage.id, attrs.evolve(view, closed=closed, is_planned=marks is not None, marks=shown)


def view_after_remedy(scene: Scene, analysis: Analysis, outage: Outage, remedy: dict[str, Any], factor: float) -> View:
    """Return the grid after an outage and its `remedy`, which is a row of a result's `remedies`.

    `factor` is the result's emergency factor.
    """
    actions: list[Action] = [*map(Close, remedy["closed_branches"]), *map(Open, remedy["open_branches"])]
    actions += [from_row({"action": kind, **row}) for kind in ("split", "tap") for row in remedy[f"{kind}s"]]
    stage, moves = (
        Stage(analysis.network, analysis.operation),
        {row["id"]: row["move_mw"] for row in remedy["redispatch"]},
    )
    for action in actions:
        stage = stage.with_action(action)
    network, generators = stage.network, stage.network.generators
    moved = stage.operation.generation + generators.sign * looked_up(moves, generators.id, 0.0) / network.base_mva
    injections = [row for move in remedy["levers"] for row in move["injections"]]
    buses, extra = network.bus_positions([row["bus"] for row in injections]), stage.operation.extra.copy()
    np.add.at(extra, buses, [complex(row["p_mw"], row["q_mvar"]) / network.base_mva for row in injections])
    operation = attrs.evolve(stage.operation, generation=moved, extra=extra)
    limits = EmergencyLimits.of(network, factor)
    flows = OutageFlows(network, operation, analysis.response, limits)
    state = flows.partly(outage, 1.0)
    voltage = np.full(len(network.buses), np.nan, complex) if state is None else state.voltage
    vm, loading = (voltage.real, np.full(len(network.branches), np.nan)) if state is None else flows.measured(state)
    remedied = attrs.evolve(analysis, network=network, operation=operation, limits=limits)
    marks = _marks_of_loss(scene, network, outage) + scene.marks_of(actions) + scene.marks_of_moves(moves.items())
    marks += scene.marks_of_injections((row["bus"], complex(row["p_mw"], row["q_mvar"])) for row in injections)
    return attrs.evolve(_view(scene, remedied, outage, voltage, vm, loading), marks=marks)


def _view(scene: Scene, analysis: Analysis, outage: Outage, voltage: Array, vm: Array, loading: Array) -> View:
    network, branches, limits = analysis.network, analysis.network.branches, analysis.limits
    left = 1.0 * analysis.operation.closed
    left[list(outage.branches)] *= 1 - np.array(outage.shares)
    near, far = voltage[branches.from_bus], voltage[branches.to_bus]
    power = network.base_mva * left * (near * (branches.y_ff * near + branches.y_ft * far).conj()).real
    outside = np.maximum(limits.vm_min - vm, vm - limits.vm_max) > ROUNDING
    return View(
        closed=scene.on_branches(network, left > 0, scene.network.closed_as_given),
        loading=scene.on_branches(network, np.where(np.isfinite(limits.ratings).any(axis=0), 100 * loading, np.nan)),
        p_mw=scene.on_branches(network, np.where(branches.ideal, np.nan, power)),
        vm=scene.on_buses(network, vm),
        outside=scene.on_buses(network, 1.0 * outside) == 1,
        is_planned=True,
        remark="No power flow was found." * bool(np.isnan(voltage).all()),
    )


def _marks_of_loss(scene: Scene, network: Network, outage: Outage) -> list[Mark]:
    drawn, lines = scene.network, set(network.branches.id[list(outage.branches)])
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
    branches, given, ids = network.branches, network.given, network.buses.id
    units = [*network.generators.id[list(outage.generators)], *outage.fixed_units]
    if len(outage.branches) == 1 and not units and str(outage.id) == str(branches.id[row := outage.branches[0]]):
        ends = given.terminals.get(outage.id, ids[[branches.from_bus[row], branches.to_bus[row]]])
        return branch_in_words(outage.id, given.names.get(outage.id), network, *ends)
    parts = [(called("branch", label), given.names.get(label)) for label in branches.id[list(outage.branches)]]
    parts += [(called("generator", label), given.unit_names.get(label)) for label in units]
    words = ", ".join(label + f" ({name})" * bool(name) for label, name in parts[:_NAMED])
    if len(parts) == len(units) == 1 and str(outage.id) in (str(units[0]), f"gen:{units[0]}"):
        return words
    name = f" ({given.names[outage.id]})" if outage.id in given.names else ""
    return f"{outage.id}{name}: {words}" + f" and {len(parts) - _NAMED} more" * (len(parts) > _NAMED)
