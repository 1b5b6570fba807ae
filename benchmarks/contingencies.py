"""Time the outage analysis beside pandapower's, lightsim2grid's and pypowsybl's, and compare their results.

    pip install lightsim2grid numba
    python benchmarks/contingencies.py

All three get the same pandapower net, at its own setpoints, and the lines and transformers whose loss splits nothing.
pandapower gets an even sample of them, after a first run in which numba compiles. Ours and lightsim2grid's times
cover all outages, or an even sample where there are over 1,500, from a grid that has been read to the flows.

    taskset -c 0 python benchmarks/contingencies.py --pypowsybl case_ACTIVSg2000.m [--most 3000]

Both get the MATPOWER case at its own setpoints, with reactive limits and a slack shared by the units' maxima, on one
core. The outages are the branches whose loss splits nothing, or an even sample of them. Each time covers the intact
flow, the outages and the search for broken limits.
"""

import argparse
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandapower.networks
import pandas as pd
import scipy.io
from common import RESULTS, RUNS, keep, kept
from pandapower.contingency import run_contingency

import powerforms as pf
from powerforms.powerflow.selection import select

CASES = ("case118", "case1354pegase", "case9241pegase")
SAMPLE, MOST = 30, 1500


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def by_lightsim(net: Any, outages: list[tuple[str, int]]) -> tuple[float, np.ndarray]:
    """Seconds, and the lowest voltage after each outage."""
    from lightsim2grid.contingencyAnalysis import ContingencyAnalysisCPP
    from lightsim2grid.network import init_from_pandapower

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
    every = [outage.id for outage in select(network, None).outages]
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


def as_powsybl(case: Any) -> tuple[Any, list[str]]:
    """The case, and pypowsybl's id of each row of its branch table."""
    import pypowsybl

    tables = {name: case[name] for name in ("bus", "gen", "branch")}
    with tempfile.TemporaryDirectory() as folder:
        scipy.io.savemat(file := Path(folder, "case.mat"), {"mpc": tables | {"version": "2", "baseMVA": case.base_mva}})
        net = pypowsybl.network.load(str(file), {"matpower.import.ignore-base-voltage": "true"})
    between: dict[tuple[int, ...], list[str]] = {}
    for label in net.get_branches().index:  # such as LINE-1-2, and LINE-1-2#0 for the next in parallel
        between.setdefault(tuple(map(int, label.partition("#")[0].split("-")[1:])), []).append(label)
    return net, [between[near, far].pop(0) for near, far in tables["branch"][:, :2].astype(int).tolist()]


def by_powsybl(net: Any, ids: list[str], with_voltages: bool) -> Any:
    import pypowsybl

    rules = pypowsybl.loadflow.Parameters(
        use_reactive_limits=True,
        distributed_slack=True,
        balance_type=pypowsybl.loadflow.BalanceType.PROPORTIONAL_TO_GENERATION_P_MAX,
    )
    analysis = pypowsybl.security.create_analysis()
    analysis.add_single_element_contingencies(ids)
    if with_voltages:
        analysis.add_monitored_elements(voltage_level_ids=net.get_voltage_levels().index.tolist())
    return analysis.run_ac(net, pypowsybl.security.Parameters(rules, provider_parameters={"threadCount": "1"}))


def beside_powsybl(path: Path, most: int) -> dict[str, Any]:
    """The voltages are compared in a run of their own, since it takes pypowsybl time to report them."""
    network = pf.load(path)
    net, names = as_powsybl(network.source.case)
    every = [outage.id for outage in select(network, None).outages]
    rows = every[:: -(-len(every) // most)]
    ids, sample = [names[row - 1] for row in rows], slice(None, None, -(-len(rows) // SAMPLE))
    voltages = by_powsybl(net, ids[sample], True).bus_results.v_mag.groupby("contingency_id").min()
    rules = {"enforce_q_limits": True, "slack": "shared", "workers": 1, "progress": False}
    pf.contingencies(network, outages=rows[:1], **rules)  # the imports
    ours, table = timed(lambda: pf.contingencies(network, outages=rows, **rules))
    theirs, result = timed(lambda: by_powsybl(net, ids, False))
    return {
        "case": network.name,
        "outages": len(rows),
        "ms_one_worker": 1e3 * ours / len(rows),
        "ms_pypowsybl": 1e3 * theirs / len(rows),
        "ratio": ours / theirs,
        "diverged": int((table.status == "diverged").sum()),
        "diverged_pypowsybl": sum(each.status.name != "CONVERGED" for each in result.post_contingency_results.values()),
        "pu_from_pypowsybl": float(np.nanmax(abs(table.vm_min_pu[sample] - voltages.reindex(ids[sample]).to_numpy()))),
    }


def main() -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("--pypowsybl", nargs="+", type=Path, metavar="CASE.m")
    parser.add_argument("--most", type=int, default=3000)
    arguments, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for case in arguments.pypowsybl or CASES:
        if arguments.pypowsybl:
            rows.append(beside_powsybl(case, arguments.most))
        else:
            store = RUNS / "contingencies" / f"{case}.json"
            rows.append(kept(store) or keep(store, measure(case)))
        print(rows[-1], flush=True)
    pf.write_table(
        pd.DataFrame(rows).map(lambda value: float(f"{value:.3g}") if isinstance(value, float) else value),
        RESULTS / ("contingencies_pypowsybl.csv" if arguments.pypowsybl else "contingencies.csv"),
    )


if __name__ == "__main__":
    main()
