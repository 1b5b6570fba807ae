"""The pairs of options that do not work together, which a built-in problem refuses when it is constructed.

A pair is listed only where no call could solve it, so some conditions look at the grid: `splittable="all"` conflicts
with nothing in a grid that has no bus to split. The engines keep their own checks for what a user's `define` declares.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from powerforms import compat
from powerforms.errors import InputError, some
from powerforms.network.outage_list import outages_in
from powerforms.network.period_columns import profiles_in
from powerforms.powerflow.selection import select
from powerforms.problems.given_options import GivenOptions
from powerforms.security.scope import splits_a_radial_grid

_LEVELS_WITH_FLOWS = ("no-worse", "strict", "best-effort")
_MODEL_HOOKS = ("define", "build", "posed_network")


@attrs.frozen
class Conflict:
    """Two options, a test of whether they conflict in a problem, and a message that names both.

    If `found` returns a list of ids, they replace `{}` in the message.
    """

    options: tuple[str, str]
    found: Callable[[GivenOptions], Any]
    message: str
    for_any_subclass: bool = False  # otherwise a subclass with a model of its own may give the pair a meaning


def _lacks_flow_limits(given: GivenOptions) -> bool:
    return given["security"] not in _LEVELS_WITH_FLOWS


def _tracks_energy(given: GivenOptions) -> bool:
    """Return whether the problem keeps track of the energy in any store."""
    network = given.network
    stores = [store for label, store in network.given.storage.items() if label in network.generators.id]
    return any("periods" in given or store.in_snapshot for store in stores)


def _has_prices_by_period(given: GivenOptions) -> bool:
    return "periods" in given and not np.isnan(profiles_in(given.network, given["periods"]).offers[:, :, 2]).all()


def _loses_a_branch_of_a_radial_grid(given: GivenOptions) -> bool:
    if not (given["radial"] and "security" in given):
        return False
    return any(
        splits_a_radial_grid(given.network, outage) for outage in select(given.network, given["outages"]).outages
    )


def _secures_joined_islands(given: GivenOptions) -> bool:
    if given["radial"] or "security" not in given or not len(given.network.ties[0]):
        return False
    return any(outage.opened for outage in select(given.network, given["outages"]).outages)


def _faults_at_splittable_buses(given: GivenOptions) -> list[Any]:
    if "security" not in given or not isinstance(given["outages"], tuple) or not given.stations:
        return []
    splittable = {station.at for station in given.stations}
    if not any(splittable.intersection(outage.buses) for outage in outages_in(given.network, given["outages"])[0]):
        return []
    counted = select(given.network, given["outages"]).outages
    return [outage.id for outage in counted if splittable.intersection(outage.buses)]


CONFLICTS = (
    Conflict(
        ("costs", "objective"),
        lambda given: "costs" in given and "objective" in given,
        "costs play no part in an objective other than 'cost': leave out costs or objective",
    ),
    Conflict(
        ("periods", "objective"),
        lambda given: "objective" in given and _has_prices_by_period(given),
        "prices by period play no part in an objective other than 'cost': leave them out of periods, or leave out "
        "objective",
    ),
    Conflict(
        ("corrective_actions", "security"),
        lambda given: given["corrective_actions"] and _lacks_flow_limits(given),
        "corrective_actions need the security level 'no-worse', 'strict' or 'best-effort'",
    ),
    Conflict(
        ("corrective_ramp", "security"),
        lambda given: given["corrective_ramp"] and _lacks_flow_limits(given),
        "remedies within corrective_ramp need the security level 'no-worse', 'strict' or 'best-effort'",
    ),
    Conflict(
        ("violation_cost", "security"),
        lambda given: "violation_cost" in given and "security" in given and given["security"] != "best-effort",
        "violation_cost applies to the security level 'best-effort' only",
    ),
    Conflict(
        ("tap_cost", "taps"),
        lambda given: given["tap_cost"] and "taps" not in given and "shunts" not in given,
        "tap_cost prices the steps of taps and shunts: name some with taps or shunts",
    ),
    Conflict(
        ("ramp", "periods"),
        lambda given: "ramp" in given and "periods" not in given,
        "ramp limits the move from one period to the next, so it needs periods",
    ),
    Conflict(
        ("hours", "periods"),
        lambda given: "hours" in given and "periods" not in given and not _tracks_energy(given),
        "hours is the length of a period, so it needs periods",
    ),
    Conflict(
        ("final_soc", "periods"),
        lambda given: "final_soc" in given and "periods" not in given and not _tracks_energy(given),
        "final_soc needs storage, and it needs periods: without them no energy is kept track of",
    ),
    Conflict(
        ("final_soc", "periods"),
        lambda given: "final_soc" in given and not _tracks_energy(given),
        "final_soc needs storage, and the grid has none whose energy is kept track of over the periods",
    ),
    Conflict(
        ("max_changes", "periods"),
        lambda given: "max_changes" in given and "periods" not in given,
        "max_changes counts the switchings between periods, so it needs periods",
        for_any_subclass=True,
    ),
    Conflict(
        ("max_splits", "splittable"),
        lambda given: "max_splits" in given and "splittable" not in given,
        "max_splits needs splittable: the buses that may be split, or 'all'",
        for_any_subclass=True,
    ),
    Conflict(
        ("splittable", "radial"),
        lambda given: given["radial"] and given.stations,
        "a radial grid has no bus to split: leave out radial or splittable",
    ),
    Conflict(
        ("splittable", "outages"),
        _faults_at_splittable_buses,
        "the outages {} take out a bus that may be split: leave it out of splittable",
    ),
    Conflict(
        ("radial", "corrective_actions"),
        lambda given: given["radial"] and given["corrective_actions"],
        "corrective_actions do not apply to a radial grid: leave out radial or corrective_actions",
    ),
    Conflict(
        ("radial", "security"),
        _loses_a_branch_of_a_radial_grid,
        "a radial grid survives no outage of a branch, so the security level does not apply: leave out radial or "
        "security, or list only generators in outages",
    ),
    Conflict(
        ("closable", "security"),
        lambda given: given.has("closable") and _secures_joined_islands(given),
        "some closable branches join islands, so the security level does not apply: leave them out of closable, or "
        "leave out security",
    ),
    Conflict(
        ("candidates", "security"),
        lambda given: given.has("candidates") and _secures_joined_islands(given),
        "some candidates join islands, so the security level does not apply: leave them out of candidates, or leave "
        "out security",
    ),
)


def refuse_conflicts(problem: Any) -> None:
    """Raise an `InputError` for the first pair of a new problem's options that do not work together.

    For a subclass that overrides a hook of the model, most pairs wait for `refuse_conflicts_of_subclass`.
    """
    has_own_hooks = compat.overrides(problem, *_MODEL_HOOKS)
    conflicts = [conflict for conflict in CONFLICTS if conflict.for_any_subclass or not has_own_hooks]
    _refuse(conflicts, GivenOptions(problem))


def refuse_conflicts_of_subclass(problem: Any) -> None:
    """Give a subclass that builds on the built-in `define` the refusals of its parent, when its model is built.

    A pair is exempt if the subclass reads one of the two options itself, because it may then give the pair a meaning.
    """
    if not compat.overrides(problem, *_MODEL_HOOKS):
        return
    given = GivenOptions(problem)
    if not (given.runs_built_in("define") and given.runs_built_in("posed_network")):
        return
    conflicts = [conflict for conflict in CONFLICTS if given.read_by_subclass.isdisjoint(conflict.options)]
    if compat.overrides(problem, "posed_network"):
        # The subclass may change the grid, and a conflict that depends on the grid may then be gone.
        conflicts = [conflict for conflict in conflicts if conflict.found(given)]
        if conflicts:
            with contextlib.suppress(InputError):  # the conflict may be the very reason that no grid can be posed
                given = GivenOptions(problem, problem.posed_network())
    _refuse(conflicts, given)


def _refuse(conflicts: list[Conflict], given: GivenOptions) -> None:
    for conflict in conflicts:
        if found := conflict.found(given):
            raise InputError(conflict.message.format(some(found) if isinstance(found, list) else ""))
