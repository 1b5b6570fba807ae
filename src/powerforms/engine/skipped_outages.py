"""Say what a plan does to the outages that its security level skips because they cut off a part of the grid."""

import contextlib

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.notes import Note
from powerforms.errors import InputError, some
from powerforms.model.model import Model
from powerforms.model.values import Values
from powerforms.network.contingency import Outage
from powerforms.network.given import Id
from powerforms.network.outage_list import outages_in
from powerforms.powerflow.operation import Operation, at_setpoints
from powerforms.powerflow.rules import ROUNDING
from powerforms.powerflow.selection import SPLITS
from powerforms.runtime.clock import Clock
from powerforms.security.analysis import Analysis
from powerforms.security.baseline import Baseline, Uninterrupted
from powerforms.security.scope import Scope

_SECONDS = 2.0  # The time allowed for all skipped contingencies together.
_BATCH = 50  # The clock is checked after each batch of this many contingencies.
_ALIKE = 0.01  # Two violations count as the same if they differ by no more than this fraction plus this many MVA.


@attrs.define
class _Findings:
    """The skipped contingencies that the plan makes worse, those that are only violated, and the number unchecked."""

    worse: list[Id] = attrs.Factory(list)
    violated: list[Id] = attrs.Factory(list)  # These are not known to be worse than without the plan.
    unchecked: int = 0


def skipped_outage_notes(model: Model, values: Values | None, baseline: Baseline | None) -> list[str]:
    """Return notes on the skipped contingencies after which the grid violates a limit.

    It solves the power flow of the part that keeps its supply, with the plan and without it.
    """
    security = model.declared.security
    if values is None or not values.verified or not security.limits_flows:
        return []
    found = _Findings()
    clock = Uninterrupted(_SECONDS)
    for grid in model.declared.posed_grids:
        scope = Scope.of(grid)
        skipped = {label for label, reason in scope.selection.passed_over.items() if reason == SPLITS}
        if not skipped or clock.expired:
            found.unchecked += len(skipped)
            continue
        outages = [outage for outage in outages_in(scope.network, security.outages)[0] if outage.id in skipped]
        point = values.grids[grid.name].point
        planned = _violations(scope, Operation.of(scope.network, point, scope.running(point)), outages, clock)
        found.unchecked += int(planned.isna().sum())
        violated = [outage for outage in outages if planned[outage.id] > 0]
        is_worse = pd.Series(False, planned.index)
        for operation in _without_the_plan(scope, grid.name, baseline) if violated else ():
            before = _violations(scope, operation, violated, Uninterrupted(_SECONDS)).reindex(planned.index)
            is_worse |= planned > (1 + _ALIKE) * before + _ALIKE
        for outage in violated:
            if is_worse[outage.id]:
                found.worse.append(outage.id)
            else:
                found.violated.append(outage.id)
    return _in_words(found)


def _without_the_plan(scope: Scope, state: str, baseline: Baseline | None) -> list[Operation]:
    """Return the grid at its own setpoints and at the baseline, as far as those exist."""
    operations = []
    with contextlib.suppress(InputError):
        operations.append(at_setpoints(scope.network, scope.response))
    if baseline is not None and (point := baseline.points.get(state)) is not None:
        operations.append(Operation.of(scope.network, point, scope.running(point)))
    return operations


def _violations(scope: Scope, operation: Operation, outages: list[Outage], clock: Clock) -> pd.Series:
    """Return each outage's violation in MVA. It is infinite without a power flow, and NaN if the time has run out."""
    network = operation.setting.on(scope.network) if operation.setting else scope.network
    analysis = Analysis(network, operation, scope.response, scope.limits, ROUNDING, False, scope.own_limits)
    violations = np.full(len(outages), np.nan)
    for first in range(0, len(outages), _BATCH):
        if not clock.expired:
            rows, _ = analysis.rows(outages[first : first + _BATCH], first, clock)
            violations[rows.index] = rows.violation_mva.fillna(np.inf)
    return pd.Series(violations, pd.Index([outage.id for outage in outages], dtype=object))


def _in_words(found: _Findings) -> list[str]:
    """Return a note for each kind of finding."""
    worse = dict.fromkeys(found.worse)
    others = dict.fromkeys(label for label in found.violated if label not in worse)
    notes: list[str] = []
    if worse:
        text = (
            "The plan does not secure the outages that split the grid. These are worse with the plan than without it, "
            f"for the part that keeps its supply: {some(worse, 5)}. Name them in an outage analysis to see how."
        )
        notes.append(Note(text, "skipped_violated"))
    if others:
        text = (
            "After these skipped outages, the part of the grid that keeps its supply breaks a limit or has no power "
            f"flow: {some(others, 5)}."
        )
        notes.append(Note(text, "skipped_violated"))
    if found.unchecked:
        text = (
            f"There was no time to see what the plan does to {found.unchecked:,} of the outages that split the grid. "
            "Name them in an outage analysis to find out."
        )
        notes.append(Note(text, "out_of_time"))
    return notes
