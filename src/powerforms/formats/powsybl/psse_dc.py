"""Set the converters of PSS/E's DC lines to the powers that their records imply. pypowsybl only estimates them."""

from typing import Any

import numpy as np

from powerforms.errors import InputError
from powerforms.formats.powsybl.records import Case, Record


def set_converters(net: Any, case: Case) -> None:
    """Set the power of each two-terminal and VSC DC line in service to what its record implies."""
    lines = net.get_hvdc_lines()
    vm = {bus["ibus"]: bus["vm"] for bus in case["bus"]}
    for section, prefix in (("twotermdc", "TwoTerminalDc-"), ("vscdc", "VscDcTransmissionLine-")):
        ids = {label.removeprefix(prefix).strip(): label for label in lines.index if label.startswith(prefix)}
        for record in (record for record in case[section] if record["mdc"]):
            if (label := ids.get(record.text("name"))) is None:
                raise InputError(f"pypowsybl does not read its DC line {record.text('name')}, so it is not modelled")
            stations = [lines.converter_station1_id[label], lines.converter_station2_id[label]]
            if section == "vscdc":
                _set_vsc_line(net, label, stations, record)
            elif record["vschd"] > 0 and record["setvl"]:
                _set_lcc_line(net, label, stations, record, vm)


def _current(power: float, kv: float, ohms: float, line: Record) -> float:
    """Return the DC current in kA, as the root I of power = (kv + ohms I) I."""
    if kv <= 0 or kv**2 + 4 * ohms * power < 0:
        raise InputError(f"DC line {line.text('name')} cannot carry its setpoint at its DC voltage")
    return float(2 * power / (kv + np.sqrt(kv**2 + 4 * ohms * power)))


def _set_lcc_line(net: Any, label: str, stations: list[str], line: Record, vm: dict[float, float]) -> None:
    """Set the power, the voltage and the power factors of a line-commutated DC line.

    The inverter holds VSCHD - RCOMP I. SETVL is in amperes or in MW, and a negative power applies at the inverter.
    """
    kv, resistance, setpoint = line["vschd"], line["rdc"], line["setvl"]
    current = abs(setpoint) / 1000
    if line["mdc"] == 1:
        current = _current(abs(setpoint), kv, resistance * (setpoint > 0) - line["rcomp"], line)
    inverter = kv - line["rcomp"] * current
    rectifier = inverter + resistance * current
    if not all(line[f"nb{end}"] and line[f"ebas{end}"] for end in "ri"):
        return  # no data on the bridges, as in the files that pypowsybl writes
    net.update_hvdc_lines(id=label, max_p=1.2 * rectifier * current)
    net.update_hvdc_lines(id=label, target_p=rectifier * current, nominal_v=rectifier)
    factors = [
        _power_factor(line, end, direct, current, vm.get(line[f"ip{end}"], 1))
        for end, direct in (("r", rectifier), ("i", inverter))
    ]
    net.update_lcc_converter_stations(id=stations, power_factor=factors)


def _power_factor(line: Record, end: str, kv: float, current: float, vm: float) -> float:
    """Return a converter's power factor from the equations of its bridge.

    The source is Kundur, Power System Stability and Control, chapter 10.

    The firing or extinction angle is that at the file's tap and voltage, and the tap keeps it within its limits.
    """
    bridges = line[f"nb{end}"]
    drop = bridges * 3 / np.pi * line[f"xc{end}"] * current
    inner = kv + drop + (1 if end == "r" else -1) * bridges * 2 * line[f"rc{end}"] * current
    no_load = 3 * np.sqrt(2) / np.pi * bridges * line[f"ebas{end}"] * line[f"tr{end}"] * vm / (line[f"tap{end}"] or 1)
    least, most = np.radians(sorted([line[f"anmn{end}"], min(line[f"anmx{end}"], 89)]))
    angle = np.clip(np.arccos(min(inner / no_load, 1)), least, most)
    later = np.arccos(np.clip(np.cos(angle) * (1 - 2 * drop / inner), -1, 1))  # with the overlap
    if later - angle < 1e-6:
        return float(np.cos(angle))
    tangent = (2 * (later - angle) + np.sin(2 * angle) - np.sin(2 * later)) / (np.cos(2 * angle) - np.cos(2 * later))
    return float(np.cos(np.arctan(tangent)))


def _set_vsc_line(net: Any, label: str, stations: list[str], line: Record) -> None:
    """Set the power, the losses and the reactive limits of a VSC DC line.

    One converter holds the DC voltage, and the other feeds DCSET into its bus. Each loses ALOSS + BLOSS I.
    """
    types = [line["type1"], line["type2"]]
    if 0 in types:
        net.update_hvdc_lines(id=label, target_p=0.0)
    if sorted(types) != [1, 2]:
        for station, kind in zip(stations, types, strict=True):
            if not kind:
                net.update_vsc_converter_stations(id=station, connected=False)
        return
    holder, feeder = "12" if types[0] == 1 else "21"

    def loss(end: str, current: float) -> float:
        return max(line[f"aloss{end}"] + line[f"bloss{end}"] * 1000 * abs(current), line[f"minloss{end}"]) / 1000

    kv, fed, current = line[f"dcset{holder}"], line[f"dcset{feeder}"], 0.0
    for _ in range(20):  # the current flows towards the feeder
        current = _current(fed + loss(feeder, current), kv, -line["rdc"], line)
    injected = {feeder: fed, holder: -kv * current - loss(holder, current)}
    sender, receiver = (holder, feeder) if current > 0 else (feeder, holder)
    sent, arriving = -injected[sender], injected[receiver] + loss(receiver, current)
    through = {sender: sent, receiver: arriving}
    mode = "SIDE_1_RECTIFIER_SIDE_2_INVERTER" if sender == "1" else "SIDE_1_INVERTER_SIDE_2_RECTIFIER"
    net.update_hvdc_lines(id=label, max_p=max(1.2 * sent, net.get_hvdc_lines().max_p[label]))
    net.update_hvdc_lines(id=label, target_p=sent, converters_mode=mode, nominal_v=kv - line["rdc"] * min(current, 0))
    for end, station in zip("12", stations, strict=True):
        lost = min(loss(end, current) / through[end], 1) if through[end] > 0 else 0
        net.update_vsc_converter_stations(id=station, loss_factor=100.0 * lost)
        least, most = line[f"minq{end}"], line[f"maxq{end}"]
        if line[f"mode{end}"] == 2:
            factor = line[f"acset{end}"]
            least = most = injected[end] * np.sqrt(max(1 - factor**2, 0)) / factor if factor else 0.0
            net.update_vsc_converter_stations(id=station, target_q=least)
        elif f"maxq{end}" not in line:
            least, most = -9999.0, 9999.0
        if line[f"mode{end}"] != 2 and line[f"smax{end}"]:
            room = np.sqrt(max(line[f"smax{end}"] ** 2 - injected[end] ** 2, 0))
            least, most = np.clip([least, most], -room, room)
        net.create_minmax_reactive_limits(id=station, min_q=least, max_q=most)
