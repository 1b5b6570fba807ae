"""MATPOWER's branches, and PowerModels' switches and candidates."""

from collections.abc import Callable, Collection

import attrs
import numpy as np

from powerforms.basics.arrays import Array, labels
from powerforms.formats.matpower.case import Case
from powerforms.network.data import Branches
from powerforms.network.given import Given, Id, among, by_id

Locate = Callable[[str, str], Array]  # from a table and its column of bus numbers to positions, -1 if left out

_NO_RATING = 1e10  # and above
_TABLES = ("branch", "switch", "ne_branch")


def ids_of(case: Case, table: str) -> Array:
    """Return the ids of a table's rows: the row numbers for `branch`, and otherwise ids such as "switch:2"."""
    rows = range(1, len(case[table]) + 1)
    return labels(rows if table == "branch" else (f"{table}:{row}" for row in rows))


def read_branches(case: Case, locate: Locate, chosen: Collection[Id] | None = None) -> Branches:
    """Read the branches that are in service and closed, or else the `chosen` ones."""
    parts = []
    for table in _TABLES:
        closed, usable = _states(case, table, locate)
        live = usable & (closed if chosen is None else among(chosen, ids_of(case, table)))
        ends = locate(table, "F_BUS")[live], locate(table, "T_BUS")[live]
        parts.append(_switches(case, live, *ends) if table == "switch" else _lines(case, table, live, *ends))
    return Branches.joined(parts)


def describe_branches(case: Case, locate: Locate, given: Given) -> Given:
    """Return `given` with the branches' terminals, emergency ratings, construction costs and switching data."""
    spare, emergency = dict[str, Array](), dict[Id, float]()
    terminals = dict[Id, tuple[Id, Id]]()
    for table in _TABLES:
        ends = (case.column(table, end).astype(int).tolist() for end in ("F_BUS", "T_BUS"))
        terminals |= zip(ids_of(case, table), zip(*ends, strict=True), strict=True)
        closed, usable = _states(case, table, locate)
        spare[table] = usable & ~closed
        if table != "switch":
            rate = case.column(table, "RATE_C")
            emergency |= by_id(ids_of(case, table), _ratings(case, rate), rate > 0)
    case.require_numbers("ne_branch", spare["ne_branch"], "CONSTRUCTION_COST")
    return attrs.evolve(
        given,
        emergency_from=emergency,
        emergency_to=emergency,
        terminals=terminals,
        out_of_service=tuple(label for table in _TABLES[:2] for label in ids_of(case, table)[spare[table]]),
        construction_cost=by_id(
            ids_of(case, "ne_branch"), case.column("ne_branch", "CONSTRUCTION_COST"), spare["ne_branch"]
        ),
        with_switch=frozenset(ids_of(case, "switch")),
    )


def _states(case: Case, table: str, locate: Locate) -> tuple[Array, Array]:
    """Return whether each row is closed as given, and whether it could be closed."""
    flag, every = "STATUS" if table == "switch" else "BR_STATUS", np.ones(len(case[table]), bool)
    case.require_numbers(table, every, flag)
    on, attached = case.column(table, flag) > 0, (locate(table, "F_BUS") >= 0) & (locate(table, "T_BUS") >= 0)
    if table == "switch":
        case.require(table, np.isin(case.column(table, "STATE"), (0, 1)) | ~on, "STATE", "{value} is neither 0 nor 1")
        return case.column(table, "STATE") > 0, on & attached
    return (on, attached) if table == "branch" else (~every, on & attached)


def _ratings(case: Case, rating: Array) -> Array:
    return np.where((rating == 0) | (rating >= _NO_RATING), np.inf, rating / case.base_mva)


def _switches(case: Case, live: Array, tail: Array, head: Array) -> Branches:
    rating = case.column("switch", "THERMAL_RATING")
    case.require("switch", (rating >= 0) | ~live, "THERMAL_RATING", "{value} is not a rating")
    case.require(
        "switch",
        (case.column("switch", "F_BUS") != case.column("switch", "T_BUS")) | ~live,
        "T_BUS",
        "both ends are bus {value}",
    )
    return Branches.switches(ids_of(case, "switch")[live], tail, head, _ratings(case, rating[live]), False)


def _lines(case: Case, table: str, live: Array, tail: Array, head: Array) -> Branches:
    case.require_numbers(table, live, "BR_R BR_X BR_B TAP SHIFT", "RATE_A ANGMIN ANGMAX")
    case.require_order(table, live, "ANGMIN", "ANGMAX")
    r, x, rating, tap = (case.column(table, name) for name in ("BR_R", "BR_X", "RATE_A", "TAP"))
    case.require(table, (abs(r) + abs(x) > 1e-30) | ~live, "BR_X", "the impedance is zero")
    case.require(table, (rating >= 0) | ~live, "RATE_A", "the rating {value} is negative")
    case.require(table, (tap == 0) | (tap > 1e-9) | ~live, "TAP", "{value} is not a turns ratio")

    def column(name: str) -> Array:
        return case.column(table, name)[live]

    series, charging = 1 / (r[live] + 1j * x[live]), 0.5j * column("BR_B")
    tap, shift = np.where(tap[live] == 0, 1, tap[live]), np.radians(column("SHIFT"))
    rating, low, high = _ratings(case, rating[live]), column("ANGMIN"), column("ANGMAX")
    unlimited = (low == 0) & (high == 0)
    return Branches(
        id=ids_of(case, table)[live],
        from_bus=tail,
        to_bus=head,
        y_ff=(series + charging) / tap**2,
        y_ft=-series / tap * np.exp(1j * shift),
        y_tf=-series / tap * np.exp(-1j * shift),
        y_tt=series + charging,
        tap=tap,
        shift=shift,
        rating_from=rating,
        rating_to=rating,
        limits_current=np.zeros(live.sum(), bool),
        angle_min=np.where(unlimited | (low <= -360), -np.inf, np.radians(low)),
        angle_max=np.where(unlimited | (high >= 360), np.inf, np.radians(high)),
        angle_assumed=np.zeros(live.sum(), bool),
        switchable=np.ones(live.sum(), bool),
    )
