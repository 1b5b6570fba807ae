"""The power of motors, asymmetric elements and wards, whose tables have no plain `p_mw` and `q_mvar`."""

from typing import Any

import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError
from powerforms.formats.pandapower.columns import numbers

OTHER_LOADS = ("motor", "asymmetric_load", "ward", "xward")
_PHASES = {"p": ["p_a_mw", "p_b_mw", "p_c_mw"], "q": ["q_a_mvar", "q_b_mvar", "q_c_mvar"]}


def constant_power(net: Any, table: str) -> Array:
    """Return the MVA of each element as `runpp` takes it, in the sign of its table and after any scaling."""
    if not len(net[table]):
        return np.zeros(0, complex)
    if table in ("ward", "xward"):
        return numbers(net, table, "ps_mw", 0) + 1j * numbers(net, table, "qs_mvar", 0)
    if table == "motor":
        active = _motor_input(net) * numbers(net, table, "loading_percent") / 100
        reactive = abs(active * np.tan(np.arccos(numbers(net, table, "cos_phi"))))
        scaling = numbers(net, table, "scaling", 1)
        return active * scaling + 1j * reactive * abs(scaling)
    active, reactive = (np.sum([numbers(net, table, phase) for phase in _PHASES[part]], axis=0) for part in "pq")
    return (active + 1j * reactive) * numbers(net, table, "scaling", 1)


def set_constant_power(net: Any, table: str, index: int, power: complex) -> None:
    """Change one element so that `constant_power` gives these MVA for it."""
    elements = net[table]
    if table in ("ward", "xward"):
        elements.loc[index, ["ps_mw", "qs_mvar"]] = power.real, power.imag
    elif power == 0:  # keep the power factor and the shares of the phases for a later period
        elements.loc[index, "scaling"] = 0.0
    elif table == "motor":
        _set_motor(net, index, power)
    else:
        for part, total in (("p", power.real), ("q", power.imag)):
            phases = elements.loc[index, _PHASES[part]].to_numpy(float)
            shares = phases / phases.sum() if abs(phases.sum()) > 1e-12 else np.full(3, 1 / 3)
            elements.loc[index, _PHASES[part]] = shares * total
        elements.loc[index, "scaling"] = 1.0


def _set_motor(net: Any, index: int, power: complex) -> None:
    rated = _motor_input(net)[net.motor.index.get_loc(index)]
    if power.real == 0 or power.imag < 0 or rated == 0:
        raise InputError(
            f"motor:{index} cannot draw {power.real:g} MW and {power.imag:g} Mvar: pandapower's motor needs a rated "
            "power, and draws reactive power only together with active power; model it as a load"
        )
    loading, power_factor = 100 * power.real / rated, abs(power.real / power)
    net.motor.loc[index, ["loading_percent", "cos_phi", "scaling"]] = loading, power_factor, 1.0


def _motor_input(net: Any) -> Array:
    """Return the MW that each motor draws at full load."""
    return numbers(net, "motor", "pn_mech_mw") / (numbers(net, "motor", "efficiency_percent") / 100)
