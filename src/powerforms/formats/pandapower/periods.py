"""Set one period of a result in a pandapower net."""

import contextlib
from collections.abc import Iterator
from typing import Any

import pandas as pd

from powerforms.formats.pandapower.loads import OTHER_LOADS, set_constant_power
from powerforms.results.solution import Solution


def write_period(net: Any, solution: Solution) -> None:
    """Write a period's loads, limits, initial state of charge and unit statuses into the net, but not its prices."""
    write_loads(net, solution)
    for table, rows in _by_table(solution.offers[["min_p_mw", "max_p_mw"]]):
        for column, stated in rows.items() if table != "dcline" else ():
            net[table].loc[stated.dropna().index, column] = stated.dropna()
    for table, rows in _by_table(solution.storage[~solution.storage.index.duplicated()]):
        share = (100 * rows.start_mwh / net[table].max_e_mwh[rows.index]).dropna().clip(0, 100)
        net[table].loc[share.index, "soc_percent"] = share
    for table, index in _stopped(solution.units_off):
        net[table].loc[index, "in_service"] = False


def write_loads(net: Any, solution: Solution) -> None:
    """Write a period's powers of the fixed loads and units into the net, allowing for their scaling."""
    for table, rows in _by_table(solution.loads):
        if table in (*OTHER_LOADS, "asymmetric_sgen"):
            for index, active, reactive in rows[["p_mw", "q_mvar"]].itertuples():
                set_constant_power(net, table, index, complex(active, reactive))
            continue
        elements = net[table]
        elements.loc[rows.index[~(elements.scaling[rows.index].abs() > 0)], "scaling"] = 1.0
        elements.loc[rows.index, ["p_mw", "q_mvar"]] = rows.div(elements.scaling[rows.index], axis=0)


@contextlib.contextmanager
def restarting(net: Any, solution: Solution) -> Iterator[None]:
    """Put the units that any period of the result stops back in service, and undo that if the block raises."""
    stopped = {*solution.units_off, *(label for state in solution.states.values() for label in state.units_off)}
    off = [(table, at) for table, at in _stopped(stopped) if at in net[table].index and not net[table].in_service[at]]
    for table, index in off:
        net[table].loc[index, "in_service"] = True
    try:
        yield
    except BaseException:
        for table, index in off:
            net[table].loc[index, "in_service"] = False
        raise


def _stopped(ids: Any) -> list[tuple[str, int]]:
    parts = (str(label).split(":") for label in ids)
    return [(part[0], int(part[1])) for part in parts if part[0] in ("gen", "sgen") and len(part) == 2]


def _by_table(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name of each of the net's tables with its rows of a result, under that table's own index."""
    for table, part in rows.groupby(lambda label: label.split(":")[0]):
        yield str(table), part.set_axis([int(label.split(":")[1]) for label in part.index])
