"""Read an export again, and warn if it is not the plan's grid."""

import warnings
from collections.abc import Callable, Collection

import numpy as np

from powerforms.basics.arrays import Array, reduce_by
from powerforms.basics.files import PathLike
from powerforms.errors import InputError
from powerforms.formats.changes import Changes, with_less_load
from powerforms.formats.load import load
from powerforms.network import graph
from powerforms.network.data import Network

LIMITS = ("ratings", "voltage limits", "generator limits")
ALL_DATA = ("impedances", "shunts", "loads", *LIMITS)


def check_file(
    path: PathLike,
    changes: Changes,
    difference_of: Callable[[Network], str],
    compared: Collection[str],
    advice: str = "",
) -> None:
    """Read a written file back, and warn if its power flow or its data differ from the plan's.

    `difference_of` runs the power flow of what was read. `compared` names the data that should have been kept.
    """
    network, found = changes.network, []
    try:
        written = load(path, flow_limit=getattr(network.source, "flow_limit", "current"))
        if difference := difference_of(written):
            found.append(f"its power flow {difference}")
    except InputError as error:
        found.append(
            f"it cannot be read back, and so is not checked ({str(error).removeprefix(str(path)).lstrip(':, ')})"
        )
    else:
        before = _data(with_less_load(network, changes.injected), changes.point.closed)
        after = _data(written, written.closed_as_given)
        if lost := [name for name in compared if not _same(before[name], after[name])]:
            found.append(f"it reads back with other {', '.join(lost)}")
    if found:
        warnings.warn(f"{path} is written, but {', and '.join(found)}{advice}", stacklevel=4)


def _same(old: Array, new: Array) -> bool:
    return old.shape == new.shape and np.allclose(old, new, 1e-3, 1e-6)


def _data(network: Network, closed: Array) -> dict[str, Array]:
    """Return the values by which two networks are compared, sorted or summed because ids may change.

    The comparison is needed because pypowsybl silently drops what a format cannot hold.
    """
    buses, units, ideal = network.buses, network.generators, network.branches.ideal
    branches, switches = network.branches.rows(closed & ~ideal), network.branches.rows(closed & ideal)
    count, node = graph.islands(len(buses), switches.from_bus, switches.to_bus)
    to_earth = np.sum([branches.y_ff, branches.y_ft, branches.y_tf, branches.y_tt]) + network.idle[:, ~closed].sum()
    band = reduce_by(np.maximum, node, buses.vm_min, count, 0), reduce_by(np.minimum, node, buses.vm_max, count, np.inf)
    return {
        "impedances": np.sort(abs(branches.y_ft)),
        "shunts": np.array([buses.shunt.sum() + to_earth]),
        "ratings": np.sort(np.minimum(branches.rating_from, branches.rating_to)),
        "loads": buses.load.sum(keepdims=True),
        "voltage limits": np.sort(band),
        "generator limits": np.sort([units.p_min, units.p_max, units.q_min, units.q_max]).clip(-1e3, 1e3),
    }
