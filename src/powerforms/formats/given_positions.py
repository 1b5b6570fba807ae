"""Find the way back for the taps and shunts that another period of a plan has moved in a net.

A result lists only the positions that differ from the given ones, and the net no longer knows those. They are recovered
from the period's own power flow.
"""

from collections import defaultdict
from collections.abc import Mapping

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.formats.choices import as_solved
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.point import TOLERANCE
from powerforms.network.regulation import ShuntSteps, TapSteps, switched_shunts, tap_changers, with_positions
from powerforms.results.columns import from_rows
from powerforms.results.solution import Solution
from powerforms.results.tables import point_of, tables_in_order

_MOST_COMBINATIONS = 1_000_000  # of the steps of the shunts at one bus

_Positions = Mapping[Id, set[int]]


def moves_by_state(solution: Solution) -> bool:
    """Return whether any period or state of the result moves a tap or a shunt."""
    return any(len(state.taps) or len(state.shunts) for state in solution.states.values())


def with_given_positions(network: Network, solution: Solution, plan: Solution) -> Solution:
    """Return `plan`, one state of `solution`, with rows that move back what only the other states have moved.

    A tap or shunt gets a row if the plan has none for it, and it stands where another state puts it.
    """
    if not moves_by_state(solution):
        return plan
    taps = _listed_elsewhere(solution.in_all_states("taps").position, plan.taps.index)
    shunts = _listed_elsewhere(solution.in_all_states("shunts").step, plan.shunts.index)
    if taps and (rows := _given_taps(as_solved(network, plan), plan, taps)):
        plan = attrs.evolve(plan, taps=_extended(plan.taps, from_rows("taps", rows)))
    if shunts and (rows := _given_shunts(as_solved(network, plan), plan, shunts)):
        plan = attrs.evolve(plan, shunts=_extended(plan.shunts, from_rows("shunts", rows)))
    return plan


def _listed_elsewhere(positions: pd.Series, own: pd.Index) -> _Positions:
    """Return the whole positions that the states list for each element that is not among `own`."""
    listed = defaultdict[Id, set[int]](set)
    for label, position in positions[~positions.index.isin(own)].dropna().items():
        listed[label].add(int(position))
    return dict(listed)


def _extended(table: pd.DataFrame, more: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([table, more]) if len(table) else more


def _candidates(lowest: int, count: int, listed: set[int]) -> Array:
    """Return the positions that may be the given one, which no state lists."""
    return np.setdiff1d(np.arange(lowest, lowest + count), list(listed))


def _given_taps(network: Network, plan: Solution, listed: _Positions) -> list[dict[str, object]]:
    """Return a row for each tap that was left moved, at the position that gives its transformer the plan's flows."""
    ids = network.branches.id
    left = {
        row: tap
        for row, tap in tap_changers(network, "all").items()
        if isinstance(tap, TapSteps) and tap.position in listed.get(ids[row], ())
    }
    choices = {row: _candidates(tap.lowest, len(tap.ratio), listed[ids[row]]) for row, tap in left.items()}
    choices = {row: positions for row, positions in choices.items() if len(positions)}
    misfits = []
    for turn in range(max(map(len, choices.values()), default=0)):  # all taps are tried together
        trial = {ids[row]: (positions[turn % len(positions)], np.nan, np.nan) for row, positions in choices.items()}
        misfits.append(_flow_misfits(with_positions(network, trial, {}), plan))
    rows: list[dict[str, object]] = []
    for row, positions in choices.items():
        misfit, tap = np.array(misfits)[: len(positions), _windings(network, row)].sum(axis=1), left[row]
        if np.ptp(misfit) <= TOLERANCE and len(positions) > 1:  # the transformer is open, so the flows do not tell
            continue
        position = int(positions[misfit.argmin()])
        ratio, shift = tap.ratio[position - tap.lowest], np.degrees(tap.shift[position - tap.lowest])
        rows.append({"id": ids[row], "position": position, "ratio": ratio, "shift_degree": shift})
    return rows


def _flow_misfits(network: Network, plan: Solution) -> Array:
    """Return for each branch how far its flows at the plan's voltages are from those that the plan states."""
    table = tables_in_order(network, plan).branch
    near, far = point_of(network, plan).flows(network)
    stated = table[["p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar"]].to_numpy(float) / network.base_mva
    return abs(near - stated[:, :2] @ [1, 1j]) + abs(far - stated[:, 2:] @ [1, 1j])


def _windings(network: Network, row: int) -> Array:
    """Return the rows of all windings of this branch's transformer. They share a star point, which no table lists."""
    ids = network.branches.id
    together = next((parts for parts in network.given.parts.values() if ids[row] in parts), [ids[row]])
    return np.flatnonzero([label in together for label in ids])


def _given_shunts(network: Network, plan: Solution, listed: _Positions) -> list[dict[str, object]]:
    """Return a row for each shunt that was left switched, at the step that balances its bus."""
    by_bus = defaultdict[int, dict[Id, ShuntSteps]](dict)
    for label, (bus, shunt) in switched_shunts(network, "all").items():
        if shunt.step in listed.get(label, ()):
            by_bus[bus][label] = shunt
    point = point_of(network, plan)
    surplus = point.surplus(network)
    rows: list[dict[str, object]] = []
    for bus, shunts in by_bus.items():
        choices = [_candidates(each.lowest, len(each.admittances), listed[label]) for label, each in shunts.items()]
        if not 0 < np.prod([float(len(steps)) for steps in choices]) <= _MOST_COMBINATIONS:
            continue
        added = np.zeros((), complex)  # the change in admittance, with an axis for the steps of each shunt
        for shunt, steps in zip(shunts.values(), choices, strict=True):
            present = shunt.admittances[shunt.step - shunt.lowest]
            added = np.add.outer(added, shunt.admittances[steps - shunt.lowest] - present)
        misfit = abs(surplus[bus] - added.conj() * point.vm[bus] ** 2)
        best = np.unravel_index(misfit.argmin(), misfit.shape)
        rows += [{"id": label, "step": int(steps[at])} for label, steps, at in zip(shunts, choices, best, strict=True)]
    return rows
