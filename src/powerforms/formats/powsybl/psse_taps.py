"""The tap changers of PSS/E's transformers: which of them can move, and those for which pypowsybl makes no steps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from powerforms.formats.powsybl.records import Case, Record
from powerforms.network.regulation import MOST_STEPS

_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}
_RATIO_MODES, _ANGLE_MODE = (1, 2), 3  # values of COD; a minus sign only turns the automatic control off
_USUAL_POSITIONS, _MOST_POSITIONS = 33, 9999  # PSS/E's default and limit for NTP
_SAME_RATIO = 1e-5
_FIXED_MODES = {
    0: "its control mode COD is 0, so the file states no tap range",
    4: "its tap is controlled by a DC line (COD 4)",
    5: "it is an asymmetric phase shifter (COD 5), whose ratio changes with its angle",
}


class Winding(NamedTuple):
    transformer: Record
    number: str  # "1", "2" or "3"

    def value(self, field: str) -> float:
        return self.transformer[field + self.number]

    def has(self, field: str) -> bool:
        return field + self.number in self.transformer

    def update(self, **values: float) -> None:
        self.transformer.update(**{field + self.number: value for field, value in values.items()})

    @property
    def mode(self) -> int:
        return abs(int(self.value("cod")))

    @property
    def positions(self) -> int:
        return int(self.value("ntp")) if self.has("ntp") else _USUAL_POSITIONS


def windings_of(case: Case) -> list[Winding]:
    """Return the windings that can have a tap changer: the first of two, and each of three."""
    return [Winding(record, k) for record in case["transformer"] for k in ("123" if record["kbus"] else "1")]


def settle_ranges(case: Case) -> dict[Winding, str]:
    """Complete the tap ranges in the records, and return the reason for each winding whose tap cannot move."""
    kv, reasons = {bus["ibus"]: bus["baskv"] for bus in case["bus"]}, {}
    for winding in windings_of(case):
        if winding.mode in _RATIO_MODES:
            bus = winding.transformer.buses()[int(winding.number) - 1]
            nominal = kv.get(bus, 1) if winding.transformer["cw"] == 2 else 1
            defaults = {"windv": nominal, "rma": 1.1 * nominal, "rmi": 0.9 * nominal}
            winding.update(**{field: value for field, value in defaults.items() if not winding.has(field)})
        if winding.mode and winding.value("rmi") > winding.value("rma"):
            winding.update(rma=winding.value("rmi"), rmi=winding.value("rma"))
        if reason := _why_fixed(winding):
            reasons[winding] = reason
        if winding.positions > _MOST_POSITIONS or (winding.mode in _RATIO_MODES and winding.value("rmi") <= 0):
            winding.update(ntp=1)  # pypowsybl would try to make those steps
    return reasons


def _why_fixed(winding: Winding) -> str:
    if winding.mode not in (*_RATIO_MODES, _ANGLE_MODE):
        return _FIXED_MODES.get(winding.mode, f"its control mode COD is {winding.mode}, which is not known")
    if winding.positions < 2:
        return "it has a single tap position (NTP)"
    if winding.positions > MOST_STEPS + 1:
        return f"it has more than {MOST_STEPS} steps"
    if winding.value("rma") == winding.value("rmi") or (winding.mode in _RATIO_MODES and winding.value("rmi") <= 0):
        return "its limits RMI and RMA give no range"
    if winding.value("tab") or (winding.transformer["kbus"] and any(winding.transformer[f"tab{k}"] for k in "123")):
        return "its impedance follows a correction table, which is read at the present tap only"
    return ""


def branch_id(winding: Winding, ids: Mapping[Record, str]) -> str:
    """Return the id of a winding's branch, given those of the transformers."""
    label = ids[winding.transformer]
    return f"{label}:{winding.number}" if winding.transformer["kbus"] else label


def add_ratio_steps(net: Any, windings: list[Winding], ids: Mapping[Record, str]) -> None:
    """Add a ratio tap changer to each of these movable windings that has a fixed angle, as a delta-wye one has.

    pypowsybl gives such a winding only a phase tap changer of one step, which holds its present ratio. The new steps
    are relative to that.
    """
    shifted = [winding for winding in windings if winding.mode in _RATIO_MODES and winding.value("ang")]
    for side in ("", *_SIDES.values()):  # one call cannot tell apart the steps of two windings of a transformer
        changers, steps = [], []
        for winding in (winding for winding in shifted if _side(winding) == side):
            label, ratios = ids[winding.transformer], _relative_ratios(winding)
            changers.append({"id": label, "tap": ratios.index(1), "low_tap": 0, "oltc": True, "side": side})
            for ratio in ratios:
                percent = 100 * (ratio**2 - 1)  # this keeps the magnetising admittance at the bus as it is
                steps.append({"id": label, "rho": 1 / ratio, "r": 0.0, "x": 0.0, "g": percent, "b": percent})
        if changers:
            table = pd.DataFrame(changers).set_index("id")
            net.create_ratio_tap_changers(
                table if side else table.drop(columns="side"), pd.DataFrame(steps).set_index("id")
            )


def _side(winding: Winding) -> str:
    return _SIDES[winding.number] if winding.transformer["kbus"] else ""


def _relative_ratios(winding: Winding) -> list[float]:
    """Return each position's ratio over the present one, which counts as a position even if it lies between two."""
    ratios = np.linspace(winding.value("rmi"), winding.value("rma"), winding.positions) / winding.value("windv")
    return sorted([1.0, *ratios[abs(ratios - 1) > _SAME_RATIO].tolist()])
