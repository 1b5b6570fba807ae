"""The tap changers of PSS/E's transformers: which of them can move, and those for which pypowsybl makes no steps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.formats.powsybl.records import Case, Record
from powerforms.network.regulation import MOST_STEPS

_SIDES = {"1": "ONE", "2": "TWO", "3": "THREE"}
_RATIO_MODES, _ANGLE_MODE = (1, 2), 3  # values of COD; a minus sign only turns the automatic control off
_USUAL_POSITIONS, _MOST_POSITIONS = 33, 9999  # PSS/E's default and limit for NTP
_SAME_POSITION = 1e-5  # in per unit of the ratio, or in degrees
_NEUTRAL_STEP = {"rho": 1.0, "r": 0.0, "x": 0.0, "g": 0.0, "b": 0.0}
_FIXED_MODES = {
    0: "its control mode COD is 0, so the file states no tap range",
    4: "its tap is controlled by a DC line (COD 4)",
    5: "it is an asymmetric phase shifter (COD 5), whose ratio changes with its angle",
}


class Winding(NamedTuple):
    """One winding of a transformer's record, whose field names end in the winding's number."""

    transformer: Record
    number: str  # "1", "2" or "3"

    def value(self, field: str) -> float:
        """Return the winding's value of a field, or PSS/E's default."""
        return self.transformer[field + self.number]

    def has(self, field: str) -> bool:
        """Return whether the record states this field for the winding."""
        return field + self.number in self.transformer

    def update(self, **values: float) -> None:
        """Set fields of the winding in the record."""
        self.transformer.update(**{field + self.number: value for field, value in values.items()})

    @property
    def mode(self) -> int:
        """The control mode COD, without the sign that turns automatic control off."""
        return abs(int(self.value("cod")))

    @property
    def positions(self) -> int:
        """The number of tap positions NTP, or PSS/E's default."""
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


def add_missing_steps(net: Any, windings: list[Winding], ids: Mapping[Record, str]) -> None:
    """Give each of these movable windings the steps of its record, unless pypowsybl has done so.

    It makes a single step at most for a winding that names no controlled bus, and for one whose ratio can move beside
    a fixed angle, as in a delta-wye transformer.
    """
    for kind in ("ratio", "phase"):
        of_kind = [winding for winding in windings if (winding.mode == _ANGLE_MODE) == (kind == "phase")]
        if not of_kind:
            continue
        table = getattr(net, f"get_{kind}_tap_changer_steps")(all_attributes=True).reset_index()
        counts = table.groupby(["id", "side"]).size().to_dict()
        single = table.drop_duplicates(["id", "side"], keep=False).set_index(["id", "side"]).to_dict("index")
        for side in ("", *_SIDES.values()):  # one call cannot tell apart the steps of two windings of a transformer
            lacking = {ids[winding.transformer]: winding for winding in of_kind if _side(winding) == side}
            steps = {
                label: _steps(winding, single.get((label, side), _NEUTRAL_STEP))
                for label, winding in lacking.items()
                if counts.get((label, side), 0) < 2
            }
            if steps:
                _create(net, kind, side, steps)


def _side(winding: Winding) -> str:
    return _SIDES[winding.number] if winding.transformer["kbus"] else ""


def _steps(winding: Winding, present: Mapping[str, float]) -> tuple[int, list[dict[str, float]]]:
    """Return the present position and pypowsybl's columns for each step, given those of the present one.

    The present value counts as a position even if it lies between two.
    """
    values = np.linspace(winding.value("rmi"), winding.value("rma"), winding.positions)
    step = {column: present[column] for column in _NEUTRAL_STEP}
    if winding.mode == _ANGLE_MODE:
        angles = _with_present(values, winding.value("ang"))
        return angles.index(winding.value("ang")), [step | {"alpha": -angle} for angle in angles]
    factors, steps = _with_present(values / winding.value("windv"), 1.0), []
    for factor in factors:
        # These are percentages behind the ratio, and the magnetising admittance at the bus must stay as it is.
        magnetising = {part: step[part] + (100 + step[part]) * (factor**2 - 1) for part in "gb"}
        steps.append(step | magnetising | {"rho": step["rho"] / factor})
    return factors.index(1.0), steps


def _with_present(values: Array, present: float) -> list[float]:
    return sorted([present, *values[abs(values - present) > _SAME_POSITION].tolist()])


def _create(net: Any, kind: str, side: str, steps: dict[str, tuple[int, list[dict[str, float]]]]) -> None:
    """Create tap changers that do not regulate, in place of any of their kind."""
    columns: dict[str, Any] = {"low_tap": 0, "oltc": True} | ({"side": side} if side else {})
    if kind == "phase":
        columns["regulation_mode"] = "CURRENT_LIMITER"
    changers = pd.DataFrame([{"id": label, "tap": position} | columns for label, (position, _) in steps.items()])
    rows = pd.DataFrame([{"id": label} | step for label, (_, own) in steps.items() for step in own])
    getattr(net, f"create_{kind}_tap_changers")(changers.set_index("id"), rows.set_index("id"))
