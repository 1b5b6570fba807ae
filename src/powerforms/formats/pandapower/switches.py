"""The switches of a pandapower net: what they allow, and operating them."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import attrs
import numpy as np

from powerforms.formats.pandapower.columns import marked
from powerforms.formats.pandapower.internals import Converted
from powerforms.network.data import Branches
from powerforms.network.given import Given, Id

ENDS = {"line": ("from_bus", "to_bus"), "trafo": ("hv_bus", "lv_bus"), "impedance": ("from_bus", "to_bus")}
_KINDS = {"l": "line", "t": "trafo"}


def switches_by_branch(net: Any) -> dict[str, list[tuple[int, int, bool]]]:
    """Return the (index, bus, closed) of the switches of each line and transformer, by the branch's id."""
    found, switch = defaultdict(list), net.switch
    for index, bus, element, kind, closed in zip(
        switch.index, switch.bus, switch.element, switch.et, marked(switch, "closed"), strict=True
    ):
        if kind in _KINDS:
            found[f"{_KINDS[kind]}:{element}"].append((index, bus, closed))
    return dict(found)


def operate(net: Any, opened: Iterable[Id], closed: Iterable[Id], by_switches: bool = True) -> None:
    """Open and close branches in the net.

    With `by_switches`, a branch that has switches has all of them operated. Any other is taken out of service or put
    into service.
    """
    switches = switches_by_branch(net) if by_switches else {}
    for state, labels in ((False, opened), (True, closed)):
        for label in map(str, labels):
            table, index = label.split(":")
            own = [int(index)] if table == "switch" else [row for row, _, _ in switches.get(label, ())]
            net.switch.loc[own, "closed"] = state
            if table != "switch" and (state or not own):
                net[table].loc[int(index), "in_service"] = state


def describe_switching(net: Any, converted: Converted, given: Given) -> Given:
    """Return `given` with the branches and switches of the net that a plan could operate."""
    switches, alive = switches_by_branch(net), net.bus.index[marked(net.bus, "in_service", True)]
    parted = {label for label, own in switches.items() if not all(closed for _, _, closed in own)}
    spare, reviving = list[Id](), set[Id]()
    faulted = {  # no switch puts these back
        f"{table}:{index}" for table in ENDS for index in net[table].index[~marked(net[table], "in_service", True)]
    }
    for table, columns in ENDS.items():
        rows = net[table][net[table][list(columns)].isin(alive).all(axis=1)]
        dead = np.any([converted.position(rows[column]) < 0 for column in columns], axis=0)
        for index, on, unfed in zip(rows.index, marked(rows, "in_service", True), dead, strict=True):
            if not on or f"{table}:{index}" in parted:
                spare.append(f"{table}:{index}")
                reviving.update(spare[-1:] * bool(unfed))
    couplers = net.switch[(net.switch.et == "b") & net.switch.bus.isin(alive) & net.switch.element.isin(alive)]
    states = {
        f"switch:{index}": closed for index, closed in zip(couplers.index, marked(couplers, "closed"), strict=True)
    }
    return attrs.evolve(
        given,
        out_of_service=tuple(spare),
        reviving=frozenset(reviving),
        open_couplers=frozenset(label for label, closed in states.items() if not closed),
        closed_couplers=frozenset(label for label, closed in states.items() if closed),
        with_switch=frozenset((*switches, *states)) - faulted,
    )


def idle_admittances(
    net: Any, branches: Branches, open_as_given: Iterable[Id] = ()
) -> dict[Id, tuple[complex, complex]]:
    """Return the admittances at both ends of each branch that stays energised from one end while open.

    At the from end that is y_ff - y_ft y_tf / y_tt, and likewise at the to end. A branch that is open as given keeps
    its switch states. Any other is opened by all its switches.
    """
    switches, given, found = switches_by_branch(net), set(open_as_given), dict[Id, tuple[complex, complex]]()
    for row, label in enumerate(branches.id if switches else ()):
        if label not in switches:
            continue
        table, index = label.split(":")
        parted = {bus for _, bus, closed in switches[label] if not (closed and label in given)}
        near, far = (net[table].at[int(index), column] in parted for column in ENDS[table])
        if near != far and net[table].at[int(index), "in_service"]:
            mutual, y_ff, y_tt = branches.y_ft[row] * branches.y_tf[row], branches.y_ff[row], branches.y_tt[row]
            found[label] = (y_ff - mutual / y_tt, 0j) if far else (0j, y_tt - mutual / y_ff)
    return found
