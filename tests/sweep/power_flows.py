"""A plan carried out in the source's own tool, and judged by that tool's power flow."""

import copy
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
from pypower.api import ppoption, runpf

import powerforms as pf
from sweep.sources import KV, VM_MAX, VM_MIN

_TOLERANCE = 1e-4  # per unit, and a share of a rating


def faults_in_power_flow(grid, plan, state):
    """Return what is wrong with one state of the plan, in words."""
    solve = {"matpower": _pypower, "pandapower": _runpp, "pypowsybl": _open_load_flow}[grid.source]
    vm, loading, generation = solve(grid, plan, state)
    planned = plan.in_state(state)
    faults = []
    if not VM_MIN - _TOLERANCE < min(vm.values()) <= max(vm.values()) < VM_MAX + _TOLERANCE:
        faults.append(f"the voltages are {vm}")
    if not max(loading) < 1 + _TOLERANCE:
        faults.append(f"a branch is loaded to {max(loading):.2%}")
    for bus in vm.keys() & {*planned.bus.index}:
        if not abs(planned.bus.vm_pu[bus] - vm[bus]) < _TOLERANCE:
            faults.append(f"bus {bus} has {vm[bus]:.5f} pu, and {planned.bus.vm_pu[bus]:.5f} in the plan")
    for unit, power in generation.items():
        if not abs(planned.gen.p_mw[unit] - power) < 100 * _TOLERANCE:
            faults.append(f"unit {unit} gives {power:.3f} MW, and {planned.gen.p_mw[unit]:.3f} in the plan")
    return [f"in its source's power flow{f' of period {state}' if state else ''}, {fault}" for fault in faults]


def _pypower(grid, plan, state):
    with tempfile.TemporaryDirectory() as folder:
        pf.export(grid.original, plan, path := Path(folder) / "planned.mat", state=state)
        stored = scipy.io.loadmat(path, simplify_cells=True)["mpc"]
    case = {"version": "2", "baseMVA": 100.0} | {
        name: np.array(stored[name], float) for name in ("bus", "gen", "branch")
    }
    store = np.ravel(stored["storage"])  # PYPOWER knows no storage, so its power becomes a load
    case["bus"][case["bus"][:, 0] == store[0], 2:4] += store[1:3]
    solved, has_converged = runpf(case, ppoption(VERBOSE=0, OUT_ALL=0))
    assert has_converged
    branch = solved["branch"]
    loading = np.maximum(np.hypot(*branch[:, 13:15].T), np.hypot(*branch[:, 15:17].T)) / branch[:, 5]
    vm = {int(row[0]): row[7] for row in solved["bus"]}
    return vm, loading, {row: unit[1] * (unit[7] > 0) for row, unit in enumerate(solved["gen"], 1)}


def _runpp(grid, plan, state):
    import pandapower as pp

    net = copy.deepcopy(grid.original)
    pf.apply_plan(net, plan, state=state)
    pp.runpp(net, numba=False)
    vm = {f"bus:{at}": value for at, value in net.res_bus.vm_pu.items()}
    loading = np.nan_to_num([*net.res_line.loading_percent, *net.res_trafo.loading_percent]) / 100
    return vm, loading, {f"ext_grid:{at}": power for at, power in net.res_ext_grid.p_mw.items()}


def _open_load_flow(grid, plan, state):
    import pypowsybl.loadflow as lf

    net = copy.deepcopy(grid.original)
    pf.apply_plan(net, plan, state=state)
    exact = {"newtonRaphsonConvEpsPerEq": "1e-9"}
    (result, *_) = lf.run_ac(
        net, lf.Parameters(distributed_slack=False, use_reactive_limits=False, provider_parameters=exact)
    )
    assert result.status == lf.ComponentStatus.CONVERGED
    vm = (net.get_bus_breaker_view_buses().v_mag.dropna() / KV).to_dict()
    flows, ratings = net.get_branches(all_attributes=True), net.get_loading_limits().groupby("element_id").value.min()
    loading = np.fmax(np.hypot(flows.p1, flows.q1), np.hypot(flows.p2, flows.q2)).fillna(0) / ratings
    slack = net.get_generators().target_p["GA"] + result.slack_bus_results[0].active_power_mismatch
    return vm, loading, {"GA": slack}
