"""All use of pandapower's private parts. `pyproject.toml` pins the series that this was tested on."""

import copy
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandapower import results
from pandapower.auxiliary import _add_ppc_options
from pandapower.build_gen import _calculate_qmin_qmax_from_q_capability_characteristics
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeYbus import branch_vectors

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats.pandapower.characteristics import separate_shared_tables
from powerforms.formats.pandapower.columns import marked

FLEXIBLE = {"sgen": 1, "load": -1, "storage": -1}  # the sign of their power as an injection
_CONVERSION = """trafo_model calculate_voltage_angles switch_rx_ratio trafo3w_losses consider_line_temperature
enforce_q_lims enforce_p_lims"""
# The limits go too, or an option might move the element off zero.
_WHILE_DISPATCHED = {"p_mw": 0.0, "q_mvar": 0.0} | dict.fromkeys(
    ("min_p_mw", "max_p_mw", "min_q_mvar", "max_q_mvar"), np.nan
)
_FIXED_OPTIONS = {
    "mode": "pf",
    "check_connectivity": True,
    "init_vm_pu": "flat",
    "init_va_degree": "flat",
    "recycle": None,
    "voltage_depend_loads": False,
}


def working_copy(net: Any) -> Any:
    """Return a copy whose element tables and options can be changed. It is much quicker to make than a deep copy.

    It shares what neither we nor pandapower's conversion change in place: results, standard types, profiles and the
    objects of controllers.
    """
    copied = copy.copy(net)
    for name, value in net.items():
        if isinstance(value, pd.DataFrame):
            if name == "res_bus" or not name.startswith(("res_", "_empty_res_")):
                copied[name] = value.copy()
        elif name.startswith("_ppc"):
            copied[name] = None
        elif name.startswith("_") or name == "user_pf_options":
            copied[name] = copy.deepcopy(value)
    return copied


class Converted:
    """pandapower's own bus and branch model of a copy of the net, in which all that we dispatch stands at zero."""

    def __init__(self, net: Any, options: dict[str, Any]) -> None:
        self.options = options
        self.net = passive = working_copy(net)
        separate_shared_tables(passive)
        for name in FLEXIBLE:
            elements, flexible = passive[name], marked(passive[name], "controllable")
            for column, value in _WHILE_DISPATCHED.items():
                if flexible.any() and column in elements:
                    elements[column] = np.where(flexible, value, elements[column].to_numpy(float, na_value=np.nan))
        passive.gen["p_mw"] = passive.ext_grid["va_degree"] = 0.0
        passive.gen["vm_pu"] = passive.ext_grid["vm_pu"] = 1.0
        passive.dcline = passive.dcline.iloc[:0]
        passive["_options"] = {}
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                # What `to_ppc` does, except that it drops the rows out of service and the asymmetric columns.
                _add_ppc_options(passive, **{key: options[key] for key in _CONVERSION.split()}, **_FIXED_OPTIONS)
                self._ppc, inner = _pd2ppc(passive)
        except Exception as error:  # pandapower reports bad data through many types
            raise InputError(f"pandapower cannot convert the net: {type(error).__name__}: {error}") from error
        self._lookups = passive._pd2ppc_lookups
        self.buses = len(inner["bus"])  # the energised ones come first
        self.in_use = inner["internal"]["branch_is"]  # over all branch rows, those out of service included

        bus, branch = self._ppc["bus"][: self.buses].real, self._ppc["branch"].real
        self.base_kv = self._ppc["bus"][:, idx_bus.BASE_KV].real
        self.load = (bus[:, idx_bus.PD] + 1j * bus[:, idx_bus.QD]) / net.sn_mva
        self.shunt = (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / net.sn_mva
        self.from_bus, self.to_bus = branch[:, idx_brch.F_BUS].astype(int), branch[:, idx_brch.T_BUS].astype(int)
        self.tap = np.where(branch[:, idx_brch.TAP] == 0, 1, branch[:, idx_brch.TAP])
        self.shift = np.radians(branch[:, idx_brch.SHIFT])
        forward = branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]
        backward = forward + branch[:, idx_brch.BR_R_ASYM] + 1j * branch[:, idx_brch.BR_X_ASYM]
        others = branch[:, [idx_brch.BR_B, idx_brch.BR_G, idx_brch.BR_B_ASYM, idx_brch.BR_G_ASYM]].sum(axis=1)
        self.sound = np.isfinite(forward + backward + others + self.tap + self.shift) & (forward * backward != 0)

    def position(self, bus_index: Any) -> Array:
        """Return the positions of pandapower buses, with -1 for those out of service or cut off from every slack."""
        return self._energised(self._lookups["bus"][np.asarray(bus_index, int)])

    def inner_positions(self, element: str) -> Array:
        """Return the position of the internal node of each `xward` or `trafo3w`."""
        return self.position(self._lookups["aux"][element]) if len(self.net[element]) else np.arange(0)

    def branch_rows(self) -> dict[str, tuple[slice, pd.Index]]:
        """Return each table's rows among all branches, and its indices. A trafo3w has three runs: hv, mv, lv."""
        index = (
            {"switch": self.net.switch.index[self.net._impedance_bb_switches]}
            if "switch" in self._lookups["branch"]
            else {}
        )
        return {
            name: (slice(*ends), index.get(name, self.net[name].index))
            for name, ends in self._lookups["branch"].items()
        }

    def admittances(self) -> dict[str, Array]:
        """Return the four admittances of the branches in use, by name."""
        branch = self._ppc["branch"].real[self.in_use]
        return dict(zip(("y_tt", "y_ff", "y_ft", "y_tf"), branch_vectors(branch, len(branch)), strict=True))

    def result_tables(
        self, vm: Array, va: Array, flow_from: Array, flow_to: Array, ac: bool
    ) -> dict[str, pd.DataFrame]:
        """Return the `res_*` tables that pandapower derives from these voltages and flows, with zero dispatch."""
        bus, branch, net = self._ppc["bus"], self._ppc["branch"], self.net
        va = np.angle(np.exp(1j * va)) if ac else va  # as runpp reports them
        bus[: self.buses, idx_bus.VM], bus[: self.buses, idx_bus.VA] = vm, np.degrees(va)
        flows = [idx_brch.PF, idx_brch.QF, idx_brch.PT, idx_brch.QT]
        branch[:, flows] = 0
        branch[np.ix_(self.in_use, flows)] = (
            net.sn_mva * np.c_[flow_from.real, flow_from.imag, flow_to.real, flow_to.imag]
        )
        self._ppc["gen"][:, [idx_gen.PG, idx_gen.QG]] = 0
        net._options.update(ac=ac, trafo_loading=self.options["trafo_loading"], distributed_slack=False)
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            results.init_results(net)
            results._extract_results(net, self._ppc)
        return {name: net[name] for name in result_names()}

    def _energised(self, position: Array) -> Array:
        return np.where(position < self.buses, position, -1)


def reactive_curve_limits(net: Any, table: str) -> pd.DataFrame:
    """Return `min_q_mvar` and `max_q_mvar` at the present active power, or NaN without a capability curve."""
    found = None
    if "q_capability_characteristic" in net and len(net[table]):
        found = _calculate_qmin_qmax_from_q_capability_characteristics(net, table)
    return pd.DataFrame(found).reindex(index=net[table].index, columns=["min_q_mvar", "max_q_mvar"]).astype(float)


def result_names() -> list[str]:
    """Return the names of the result tables of a power flow."""
    return [f"res_{element}" for element in results.get_relevant_elements("pf")]


def clear_results(net: Any) -> None:
    """Reset the result tables of a net."""
    results.init_results(net)
