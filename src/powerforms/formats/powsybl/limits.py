"""The ratings of branches, from pypowsybl's groups of limits on current, apparent power and active power."""

import csv
import io
from typing import Any
from xml.etree import ElementTree

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import some

_UNLIMITED = 1e300
_END = ["element_id", "side"]
_SIDES = {"": "NONE", "1": "ONE", "2": "TWO", "3": "THREE"}
_SELECTED = "selectedOperationalLimitsGroupIds"


def limits_in_force(net: Any) -> pd.DataFrame:
    """Return the loading limits of the selected groups.

    At an end where no group is selected, return those of all its groups, with `selected` false.
    """
    limits = net.get_loading_limits(attributes=["value", "selected"], show_inactive_sets=True).reset_index()
    limits["selected"] = limits.selected.astype(bool)
    if limits.selected.all():
        return limits
    selected = _selected_groups(net)
    keys = list(zip(limits.element_id, limits.side, limits.group_name, strict=True))
    selected |= {key for key, shown in zip(keys, limits.selected, strict=True) if shown}
    limits["selected"] = [key in selected for key in keys]
    chosen = {key[:2] for key in selected}
    return limits[[key in selected or key[:2] not in chosen for key in keys]]


def _selected_groups(net: Any) -> set[tuple[str, str, str]]:
    """Return the element, side and name of every selected group of limits.

    Where several are selected, the library's tables show only the last. Its own file format has them all.
    """
    found = set()
    text = net.save_to_string("XIIDM", {"iidm.export.xml.indent": "false"})
    for _, element in ElementTree.iterparse(io.StringIO(text)):
        for key, names in element.items():
            if key.startswith(_SELECTED):
                side = _SIDES[key.removeprefix(_SELECTED)]
                found |= {(element.get("id", ""), side, name) for row in csv.reader([names]) for name in row}
        element.clear()
    return found


@attrs.frozen
class Ratings:
    """The ratings of the branches in per unit at the [near, far] ends, with NaN where there is none."""

    permanent: Array
    temporary: Array
    current: Array  # per branch: they limit current
    notes: list[str]
    outage_notes: list[str]  # on the temporary ratings


def ratings(limits: pd.DataFrame, ports: pd.DataFrame, base: float, band: Array, live: Array) -> Ratings:
    """Return the permanent and temporary ratings of each branch, as the tightest of all groups and kinds.

    A group's temporary limit is the one that may last longest.


    A branch is rated in one kind, that of its tightest limit. One of the other kind is converted at the voltage of
    `band`, [least, most] by end, at which it is hardest to keep. Since |P| ≤ |S|, a limit on P is kept as one on S.
    """
    zero = limits[limits.value <= 0]
    limits = limits[(limits.value > 0) & (limits.value < _UNLIMITED)].sort_values("acceptable_duration", kind="stable")
    group = [*_END, "type", "group_name"]
    lasting = limits.acceptable_duration < 0
    longest = limits.drop_duplicates(group, keep="last")

    def at_ends(rows: pd.DataFrame) -> Array:
        least = rows.groupby(_END).value.min().to_dict() if len(rows) else {}
        keys = (zip(ports[f"{end}_owner"], ports[f"{end}_side"], strict=True) for end in ("near", "far"))
        return np.array([[least.get(key, np.nan) for key in end] for end in keys], float).reshape(2, len(ports))

    def of_kind(kind: str) -> Array:
        return np.array([at_ends(rows[rows.type == kind]) for rows in (limits[lasting], longest)])

    kv = ports[["near_kv", "far_kv"]].to_numpy(float).T
    current = of_kind("CURRENT") * (np.sqrt(3) * kv / 1000) / base
    apparent, active = of_kind("APPARENT_POWER") / base, of_kind("ACTIVE_POWER") / base
    power = np.fmin(apparent, active)
    tightest = [np.nan_to_num(values, nan=np.inf).min(axis=(0, 1)) for values in (current, power)]
    by_current = tightest[0] < tightest[1]
    own, other = np.where(by_current, [current, power / band[1]], [power, current * band[0]])
    both = np.fmin(own, other)
    converted = (both == other).any(axis=(0, 1))
    on_active = ((active == power) & (both == np.where(by_current, other, own))).any(axis=(0, 1))
    unselected = np.isfinite(at_ends(limits[~limits.selected.astype(bool)])).any(axis=0)
    lists = {
        "the limit on active power holds for apparent power, which is stricter": on_active,
        "their limits on current and on power both hold at every voltage allowed, which is stricter": converted,
        "as none of their groups of limits is selected, the tightest limits hold": unselected,
        "a limit of 0 is no limit": np.isfinite(at_ends(zero)).any(axis=0),
    }
    notes = [
        f"Assumed for these branches: {text}. {some(ports.index[at & live], 5)}."
        for text, at in lists.items()
        if (at & live).any()
    ]
    temporary = np.where(np.isnan(at_ends(limits[~lasting])), np.nan, both[1])
    timed = longest[longest.acceptable_duration >= 0]
    seconds = at_ends(timed.assign(value=timed.acceptable_duration))
    seconds = np.where((temporary > both[0]) & live, seconds, np.nan)
    return Ratings(both[0], temporary, by_current, notes, _temporary_notes(ports.index, np.fmin(*seconds)))


def _temporary_notes(ids: pd.Index, seconds: Array) -> list[str]:
    """Say which branches may pass their permanent rating after an outage, and for how long. The shortest come first."""
    durations = pd.Series(seconds, ids).dropna().sort_index().sort_values(kind="stable")
    if not len(durations):
        return []
    branches = [f"{label} ({duration:.0f} s)" for label, duration in durations.items()]
    return [
        "After an outage these branches are held to a temporary rating. An outage that passes may still need action "
        f"to bring them back within their permanent rating in the time allowed: {some(branches, 5)}."
    ]
