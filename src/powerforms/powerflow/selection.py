"""Which outages count, and the words that say what was checked."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.notes import Note
from powerforms.errors import some
from powerforms.network.contingency import Outage
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.outage_list import outages_in
from powerforms.powerflow.connection import splits
from powerforms.powerflow.operation import single_slack
from powerforms.powerflow.rules import EmergencyLimits, Response
from powerforms.powerflow.units import Units
from powerforms.results.wording import counted

SPLITS = "it splits the grid as given"
NO_SLACK = "it leaves no unit to take up the slack"


@attrs.frozen
class Selection:
    """The outages to check, and those that are skipped."""

    outages: list[Outage]
    passed_over: dict[Id, str]  # the reason for each


def select(network: Network, asked: Any) -> Selection:
    """Return the outages asked for, less those that no plan could survive.

    The loss of a branch that is open as given stays in, for the plans that close it, unless it splits the grid even
    with every branch closed.
    """
    outages, passed_over = outages_in(network, asked)
    closed = network.closed_as_given
    splitting = splits(network, closed, outages)
    if not closed.all():
        splitting |= splits(network, np.ones_like(closed), outages)
    kept, passed_over = [], dict(passed_over)
    for outage, split in zip(outages, splitting.tolist(), strict=True):
        if split or leaves_no_slack(network, outage):
            passed_over[outage.id] = SPLITS if split else NO_SLACK
        else:
            kept.append(outage)
    return Selection(kept, passed_over)


def leaves_no_slack(network: Network, outage: Outage, running: Array | None = None) -> bool:
    """Return whether an island loses the last of its units that could take up an imbalance."""
    if not outage.generators:
        return False
    units = Units.of(network)
    before = units.can_balance & (units.running if running is None else running)
    after, island = before.copy(), units.island[network.generators.bus]
    after[list(outage.generators)] = False
    lacking = np.setdiff1d(island[before], island[after])
    return bool(np.isin(lacking, np.delete(units.island, list(outage.buses))).any())


def slack_units(network: Network, running: Array | None = None) -> list[Id]:
    """Return the ids of the generators that act as a single slack."""
    return network.generators.id[single_slack(network, running)].tolist()


def unrated_branches(network: Network, limits: EmergencyLimits) -> int:
    """Count the lines and transformers that have no rating at either end."""
    return int((_ratable(network) & np.isinf(limits.ratings).all(axis=0)).sum())


def nothing_is_rated(network: Network, limits: EmergencyLimits) -> bool:
    """Return whether the grid has lines or transformers, and none of them has a rating."""
    return 0 < unrated_branches(network, limits) == int(_ratable(network).sum())


def coverage_notes(
    network: Network,
    selection: Selection | tuple[int, Mapping[Id, str]],
    response: Response,
    limits: EmergencyLimits,
    running: Array | None = None,
) -> list[str]:
    """Return the notes on which contingencies were checked, and on what was not.

    In place of a `Selection`, give the number that were checked and the reason for each that was skipped.
    """
    checked, skipped = (
        (len(selection.outages), selection.passed_over) if isinstance(selection, Selection) else selection
    )
    notes: list[str] = []
    if checked:
        slack = "a shared slack" if response.slack == "shared" else f"the slack at {_units(network, running)}"
        reactive = "with" if response.enforce_q_limits else "without"
        text = f"Checked {counted(checked, 'outage')}, with {slack} and {reactive} reactive limits."
        notes.append(Note(text, "contingencies_checked"))
    else:
        text = "There is no outage to check, so nothing is known about the grid after one."
        notes.append(Note(text, "no_contingencies"))
    by_reason: dict[str, list[Id]] = {}
    for label, reason in skipped.items():
        by_reason.setdefault(reason, []).append(label)
    notes += [_note_on_skipped(labels, reason) for reason, labels in by_reason.items()]
    if nothing_is_rated(network, limits):
        hint = " (max_loading_percent)" if any(str(label).startswith("line:") for label in network.branches.id) else ""
        text = f"No branch has a rating{hint}, so no loading was checked after an outage."
        notes.append(Note(text, "unrated_branches"))
    elif unrated := unrated_branches(network, limits):
        verb = "has" if unrated == 1 else "have"
        text = f"{unrated} of {_ratable(network).sum()} branches {verb} no rating after an outage."
        notes.append(Note(text, "unrated_branches"))
    return notes


def _note_on_skipped(labels: list[Id], reason: str) -> Note:
    """Return the note on the contingencies that were skipped for one reason."""
    clause = f"it is {reason}" if reason.startswith("already") else reason
    because = " because" if len(labels) == 1 else ", each because"
    text = f"Skipped {counted(len(labels), 'contingency')}{because} {clause}: {some(labels, 5)}."
    return Note(text, "contingencies_skipped")


def _ratable(network: Network) -> Array:
    """Mark the branches that are neither a switch nor the inner impedance of an element."""
    inner = [str(label).startswith(("switch:", "xward:")) for label in network.branches.id]
    return ~network.branches.ideal & ~np.array(inner, bool)


def _units(network: Network, running: Array | None) -> str:
    labels = slack_units(network, running)
    return some((label if isinstance(label, str) else f"generator {label}" for label in labels), 5) or "no unit"
