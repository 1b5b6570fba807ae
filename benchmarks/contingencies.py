"""Time the outage analysis beside pandapower's and lightsim2grid's, and compare their results.

    pip install lightsim2grid numba
    python benchmarks/contingencies.py

All three get the same pandapower net, at its own setpoints, and the lines and transformers whose loss splits nothing.
pandapower gets an even sample of them, after a first run in which numba compiles. Ours and lightsim2grid's times
cover all outages, or an even sample where there are over 1,500, from a grid that has been read to the flows.
"""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandapower.networks
import pandas as pd
from common import RESULTS, RUNS, keep, kept
from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
from lightsim2grid.network import init_from_pandapower
from pandapower.contingency import run_contingency

import powerforms as pf
from powerforms.security.outages import listed_outages

CASES = ("case118", "case1354pegase", "case9241pegase")
SAMPLE, MOST = 30, 1500


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def by_lightsim(net: Any, outages: list[tuple[str, int]]) -> tuple[float, np.ndarray]:
    """Seconds, and the lowest voltage after each outage."""
    grid = init_from_pandapower(net)
    start = net.res_bus.vm_pu.to_numpy() * np.exp(1j * np.radians(net.res_bus.va_degree.to_numpy()))
    rows = [net[table].index.get_loc(index) + len(net.line) * (table == "trafo") for table, index in outages]
    analysis = ContingencyAnalysisCPP(grid)
    analysis.change_algorithm("NRSing_KLU")
    analysis.add_multiple_n1(rows)
    seconds, _ = timed(lambda: (analysis.compute(start, 20, 1e-8), analysis.compute_flows()))
    return seconds, abs(analysis.get_voltages()[:, : len(net.bus)]).min(axis=1)[np.argsort(np.argsort(rows))]


def measure(name: str) -> dict[str, Any]:
    net = getattr(pandapower.networks, name)()
    pandapower.runpp(net, lightsim2grid=False)
    network = pf.load(net)
    pf.contingencies(network, outages=[])  # the imports
    every = network.branches.id[listed_outages(network, None)[0]]
    ids = None if len(every) <= MOST else every[:: len(every) // MOST + 1]
    alone, table = timed(lambda: pf.contingencies(network, outages=ids, workers=1))
    together, _ = timed(lambda: pf.contingencies(network, outages=ids))
    outages = [(label.split(":")[0], int(label.split(":")[1])) for label in table.id]
    theirs, lowest = by_lightsim(net, outages)
    solved = table.status != "diverged"
    sample = table[solved].iloc[:: solved.sum() // SAMPLE]
    cases = {
        kind: {"index": [outages[at][1] for at in sample.index if outages[at][0] == kind]} for kind in ("line", "trafo")
    }
    slow, found = timed(lambda: run_contingency(net, cases, write_to_net=False, lightsim2grid=False))
    return {
        "case": name,
        "outages": len(table),
        "ms_default": 1e3 * together / len(table),
        "ms_one_worker": 1e3 * alone / len(table),
        "ms_lightsim2grid": 1e3 * theirs / len(table),
        "ms_pandapower": 1e3 * slow / (len(sample) + 1),
        "diverged": int((~solved).sum()),
        "diverged_lightsim2grid": int((lowest == 0).sum()),
        "pu_from_lightsim2grid": float(abs(table.vm_min_pu - lowest)[solved & (lowest > 0)].max()),
        "pu_from_pandapower": float(abs(sample.vm_min_pu.min() - found["bus"]["min_vm_pu"].min())),
    }


def main() -> None:
    warnings.simplefilter("ignore")
    rows = []
    for name in CASES:
        store = RUNS / "contingencies" / f"{name}.json"
        rows.append(kept(store) or keep(store, measure(name)))
        print(rows[-1], flush=True)
    pf.write_table(
        pd.DataFrame(rows).map(lambda value: float(f"{value:.3g}") if isinstance(value, float) else value),
        RESULTS / "contingencies.csv",
    )


if __name__ == "__main__":
    main()
