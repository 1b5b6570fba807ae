"""Reconfigure feeders for the least losses, one at a time.

    python benchmarks/radial.py FOLDER [CASE ...]

FOLDER holds MATPOWER's feeders. The two pandapower nets are switched by their switches alone, and the second needs
`pip install simbench`. Each plan is confirmed by another program's power flow: PYPOWER's, or `runpp`.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import networkx as nx
import pandapower as pp
import pandapower.networks
import pandas as pd
from common import RESULTS, RUNS, find_cases, keep, kept, read_tables, run, with_actions
from pypower.api import ppoption, runpf

import powerforms as pf

FEEDERS = {"case33bw": 139.551, "case118zh": 869.730, "case136ma": 280.193, "case533mt_hi": None}  # best known, kW
NETS = ("mv_oberrhein", "1-MV-rural--0-sw")
FLAGS = ("--radial", "--objective", "losses", "--gap", "0.0001")


def by_pypower(path: Path, result: dict[str, Any]) -> tuple[float, bool]:
    """The losses in MW, and whether the grid is a tree."""
    case = with_actions(read_tables(path), result)
    if "Vbase^2 / Sbase" in path.read_text():  # the file is in ohms and kW
        case["branch"][:, 2:4] /= case["bus"][0, 9] ** 2 / case["baseMVA"]
        case["bus"][:, 2:4] /= 1e3
    case["branch"] = case["branch"][:, :13]
    flow = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))[0]
    grid = nx.MultiGraph(case["branch"][case["branch"][:, 10] > 0, :2].tolist())
    return flow["gen"][:, 1].sum() - flow["bus"][:, 2].sum(), nx.is_tree(grid) and len(grid) == len(case["bus"])


def by_runpp(net: Any, plan: Path) -> tuple[float, bool]:
    pf.apply_plan(net, pf.Solution.load(plan))
    pp.runpp(net, numba=False)
    grid = pp.topology.create_nxgraph(net, multi=False)
    grid.add_edges_from(("source", bus) for bus in net.ext_grid.bus)
    return net.res_line.pl_mw.sum() + net.res_trafo.pl_mw.sum(), nx.is_connected(
        grid
    ) and net.res_bus.vm_pu.notna().all()


def measure(name: str, folder: Path) -> dict[str, Any]:
    scratch = RUNS / "radial" / f"{name}.part"
    if name in FEEDERS:
        path = find_cases(folder)[name]
        result = run(path, 60, scratch, *FLAGS)
        losses, sound = by_pypower(path, result)
    else:
        net = pandapower.networks.mv_oberrhein() if name == NETS[0] else __import__("simbench").get_simbench_net(name)
        scratch.parent.mkdir(parents=True, exist_ok=True)
        pp.to_json(net, path := scratch.with_suffix(".net.json"))
        result = run(path, 60, scratch, *FLAGS, "--switchable", "switches")
        keep(plan := scratch.with_suffix(".plan.json"), result)
        losses, sound = by_runpp(net, plan)
    return {
        "case": name,
        "as_given_kw": round(1e3 * result["all_closed"], 3),
        "plan_kw": round(1e3 * result["objective"], 3),
        "best_known_kw": FEEDERS.get(name),
        "confirmed_kw": round(1e3 * float(losses), 3) if sound else None,
        "gap_percent": result["gap"] and round(100 * result["gap"], 3),
        "actions": len(result["actions"]),
        "seconds": round(result["wall"], 1),
    }


def main() -> None:
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    stores = {name: RUNS / "radial" / f"{name}.json" for name in (*FEEDERS, *NETS)}
    for name in sys.argv[2:] or stores:
        print(kept(stores[name]) or keep(stores[name], measure(name, Path(sys.argv[1]))), flush=True)
    pf.write_table(pd.DataFrame(filter(None, map(kept, stores.values()))), RESULTS / "radial.csv")


if __name__ == "__main__":
    main()
