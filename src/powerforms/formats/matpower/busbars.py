"""Add the second busbars of a plan to a MATPOWER case."""

from collections.abc import Sequence

import attrs
import numpy as np

from powerforms.formats.matpower.case import Case
from powerforms.network.actions import Split

_PQ, _PV, _REFERENCE = 1, 2, 3


def with_second_busbars(case: Case, splits: Sequence[Split]) -> Case:
    """Add a row to the bus table for each split. A busbar without a unit in service becomes a load bus."""
    tables = {name: table.values.copy() for name, table in case.tables.items()}
    for split in sorted(splits, key=lambda split: split.new_bus):
        rows = np.flatnonzero(tables["bus"][:, 0] == split.bus)
        if not len(rows) or split.new_bus in tables["bus"][:, 0]:
            continue  # the plan does not fit, which its check will say
        bus = tables["bus"] = np.vstack([tables["bus"], tables["bus"][rows[0]]])
        bus[-1, 0] = split.new_bus
        for moves, columns in ((split.loads, slice(2, 4)), (split.shunts, slice(4, 6))):
            bus[rows[0] if moves else -1, columns] = 0
        for plain, labels in (("branch", split.branches), ("gen", split.gens)):
            for label in labels:
                name, number = str(label).split(":")[:2] if isinstance(label, str) else (plain, label)
                ends = tables[name][int(number) - 1, : 1 if name == "gen" else 2]
                ends[ends == split.bus] = split.new_bus
        units, kind = tables["gen"][tables["gen"][:, 7] > 0, 0], bus[-1, 1]
        if kind != _PQ:
            ends = tables["dcline"][:, :2] if len(tables.get("dcline", ())) else np.zeros(0)
            bus[[rows[0], -1], 1] = [_PV if at in units or at in ends else _PQ for at in (split.bus, split.new_bus)]
        if kind == _REFERENCE:
            bus[-1 if split.new_bus in units and split.bus not in units else rows[0], 1] = _REFERENCE
    changed = {name: attrs.evolve(table, values=tables[name]) for name, table in case.tables.items()}
    return attrs.evolve(case, tables=changed)
