"""pandapower's power flow at many positions of taps and shunts, solved at once because each call is slow."""

import numpy as np
import pandapower as pp
import pandas as pd


def losses_at(net, positions):
    """Return the losses in MW at each position, or infinity where a voltage is beyond its limits.

    A position has the step of each transformer and then that of each shunt. Each gets an island that is a copy of the
    net, whose buses must be numbered from zero.
    """
    positions, islands = np.array(positions), pp.create_empty_network()
    count, size = len(positions), len(net.bus)
    for name in ("bus", "ext_grid", "trafo", "line", "load", "shunt"):
        table = islands[name] = pd.concat([net[name]] * count, ignore_index=True)
        for column in {"bus", "hv_bus", "lv_bus", "from_bus", "to_bus"} & set(table):
            table[column] += size * np.repeat(np.arange(count), len(net[name]))
    taps, steps = np.hsplit(positions, [len(net.trafo)])
    islands.trafo["tap_pos"], islands.shunt["step"] = taps.ravel(), steps.ravel()
    pp.runpp(islands, numba=False)
    is_within = islands.res_bus.vm_pu.between(islands.bus.min_vm_pu, islands.bus.max_vm_pu).to_numpy()
    losses = islands.res_ext_grid.p_mw.to_numpy() - net.load.p_mw.sum()
    return np.where(is_within.reshape(count, size).all(axis=1), losses, np.inf)
