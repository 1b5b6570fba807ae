"""Restate the PSS/E records that pypowsybl would misread or drop, as plainer ones that mean the same."""

from collections import defaultdict
from itertools import count
from typing import Any

import numpy as np

from powerforms.errors import InputError, some
from powerforms.formats.powsybl.records import Case, Record

Corrections = dict[float, list[tuple[float, complex]]]

_PAIRS = "1_2", "2_3", "3_1"


def restate(case: Case) -> list[str]:
    """Restate the records of a case in place, and return notes on what is assumed."""
    _refuse_devices(case)
    _switching_devices_as_lines(case)
    _isolate(case)
    for statcom in case["facts"]:
        statcom.update(qdes=0)  # it is meant for a series element, and pypowsybl gives it to the shunt element
    lists = {
        "These records repeat the id of an earlier one, and are taken as further elements:": rename_repeats(case),
        "Assumed for the voltage-dependent loads at these buses: their power at 1 pu.": _sum_loads(case),
        "Assumed for these transformers, whose CW, CZ or CM is 0: the default of 1.": _default_codes(case),
        "The machines at these buses have step-up data, which a power flow does not use:": [
            name_of(unit) for unit in case["generator"] if unit["stat"] and (unit["rt"] or unit["xt"])
        ],
        "Each section of these multi-section lines is a branch of its own:": [name_of(line) for line in case["msline"]],
    }
    _correct_impedances(case)
    for unit in case["generator"]:
        _limit_by_power_factor(unit)
    lists[
        "The machines at these buses of type 1 stay at PG and QG. PSS/E itself runs a machine only at type 2 or 3:"
    ] = _hold_machines_at_load_buses(case)
    early = ["The file ends before its last sections, and without a Q: it may be cut off."] * case.ends_early
    return early + [f"{text} {some(list(dict.fromkeys(ids)))}." for text, ids in lists.items() if ids]


def name_of(record: Record) -> str:
    """Return a record's bus numbers joined by hyphens, or its name if it has no buses."""
    return "-".join(map(str, record.buses())) or record.text("name")


def _refuse_devices(case: Case) -> None:
    refused = {
        "multi-terminal DC lines": [line for line in case["ntermdc"] if line["mdc"]],
        "GNE devices": case["gne"],
        "induction machines": [machine for machine in case["indmach"] if machine["stat"]],
        "FACTS devices with a series element": [
            device for device in case["facts"] if device["jbus"] and device["mode"]
        ],
        "capacitor-commutated DC lines": [
            line for line in case["twotermdc"] if line["mdc"] and (line["xcapr"] or line["xcapi"])
        ],
    }
    for kind, records in refused.items():
        if records:
            names = [record.text("name") or f"at bus {name_of(record)}" for record in records]
            raise InputError(f"its {kind} are not modelled ({some(names, 3)})")


def _switching_devices_as_lines(case: Case) -> None:
    """Add a line for each system switching device. Its status 2, stuck closed, counts as closed."""
    for device in case["sysswd"]:
        kept = ("ibus", "jbus", "ckt", "name", "rate1", "rate2", "rate3")
        cells: dict[str, Any] = dict.fromkeys(("rpu", "bpu", "gi", "bi", "gj", "bj", "len"), 0)
        cells |= {"met": 1, "o1": 1, "f1": 1}
        cells |= {"ckt": "1", "xpu": device["xpu"] or 1e-4, "stat": int(device["stat"] != 0)}
        case.add("acline", cells | {field: device.cells[field] for field in kept if field in device})


def _isolate(case: Case) -> None:
    """Take the branches at buses of type 4 out of service, and open the switches at nodes that are out of service."""
    buses = {bus["ibus"]: bus for bus in case["bus"]}
    isolated = {number for number, bus in buses.items() if bus["ide"] == 4}
    for branch in case["acline"] + case["transformer"]:
        branch.update(jbus=abs(branch["jbus"]))  # a minus sign marks the metered end
        ends = branch.buses()
        out = {winding for winding, bus in enumerate(ends, 1) if bus in isolated}
        if out and branch["stat"]:
            out |= {2: {2}, 3: {3}, 4: {1}}.get(int(branch["stat"]), set())
            branch.update(stat={1: 4, 2: 2, 3: 3}[out.pop()] if len(ends) == 3 and len(out) == 1 else 0)
    dead = {(node["isub"], node["inode"]) for node in case["subnode"] if not node["stat"]}
    for switch in case["subswd"]:
        live = dead.isdisjoint((switch["isub"], switch[end]) for end in ("inode", "jnode"))
        switch.update(stat=live and switch["stat"] != 0)
    for node in case["subnode"]:
        if (node["vm"], node["va"]) == (1, 0) and (bus := buses.get(node["ibus"])):
            node.update(vm=bus["vm"], va=bus["va"])


def rename_repeats(case: Case) -> list[str]:
    """Give a new id to each record that repeats one, and return a description of each renaming.

    Otherwise pypowsybl would keep only one of the records. Each gets the lowest number that is free at its buses.
    """
    renamed = []
    for section in ("load", "fixshunt", "generator", "acline", "transformer", "swshunt"):
        groups = defaultdict(list)
        for record in case[section]:
            groups[tuple(sorted(record.buses()))].append(record)
        for group in groups.values():
            ids = [record.text(record.id_field) or "1" for record in group]
            for at, record in enumerate(group):
                if ids[at] in ids[:at] and record.id_field in record.cells:
                    old, ids[at] = ids[at], next(str(k) for k in count(1) if str(k) not in ids)
                    record.cells[record.id_field] = ids[at]
                    record.changed.add(record.id_field)
                    renamed.append(f"{name_of(record)} '{old}' as '{ids[at]}'")
    return renamed


def _sum_loads(case: Case) -> list[str]:
    """Restate each load as a constant power at 1 pu, and return the buses whose load depends on voltage.

    YQ is negative for an inductive load, unlike QL and IQ.
    """
    varying = []
    for load in case["load"]:
        depends, made = any(load[field] for field in ("ip", "iq", "yp", "yq")), load["dgenm"] != 0
        if depends or made:
            p = load["pl"] + load["ip"] + load["yp"] - made * load["dgenp"]
            q = load["ql"] + load["iq"] - load["yq"] - made * load["dgenq"]
            load.update(pl=p, ql=q, ip=0, iq=0, yp=0, yq=0, dgenp=0, dgenq=0)
        varying += [name_of(load)] * (depends and load["stat"] != 0)
    return varying


def _default_codes(case: Case) -> list[str]:
    odd = [record for record in case["transformer"] if not (record["cw"] and record["cz"] and record["cm"])]
    for record in odd:
        record.update(**{code: record[code] or 1 for code in ("cw", "cz", "cm")})
    return [name_of(record) for record in odd]


def reactive_share(unit: Record) -> float | None:
    """Return Q / P of a machine whose power factor WPF limits (WMOD 2) or fixes (WMOD 3) its Q, or else None."""
    if unit["wmod"] not in (2, 3):
        return None
    if not 0 < abs(unit["wpf"]) <= 1:
        raise InputError(f"the machine at bus {name_of(unit)} has a power factor WPF of {unit['wpf']:g}")
    return float(np.sqrt(1 - unit["wpf"] ** 2) / (unit["wpf"] if unit["wmod"] == 3 else abs(unit["wpf"])))


def _limit_by_power_factor(unit: Record) -> None:
    """Set a machine's reactive limits QB and QT to what its mode WMOD implies.

    In pypowsybl a machine regulates if QB < QT. An infeed machine (WMOD 4) keeps its reactive power.
    """
    if unit["wmod"] == 4:
        unit.update(qt=unit["qg"], qb=unit["qg"])
    elif (share := reactive_share(unit)) is not None:
        most, fixed = share * unit["pt"], share * unit["pg"]
        unit.update(pb=max(unit["pb"], 0))
        unit.update(**({"qt": most, "qb": -most} if unit["wmod"] == 2 else dict.fromkeys(("qg", "qt", "qb"), fixed)))


def machines_at_load_buses(case: Case) -> list[Record]:
    """Return the machines in service at buses of type 1."""
    load_buses = {bus["ibus"] for bus in case["bus"] if bus["ide"] == 1}
    return [unit for unit in case["generator"] if unit["stat"] and unit["ibus"] in load_buses]


def _hold_machines_at_load_buses(case: Case) -> list[str]:
    """Fix the machines at buses of type 1 at their PG and QG, and return their buses.

    They are not dropped, since other tools write a machine that holds no voltage in this way.
    """
    units = machines_at_load_buses(case)
    for unit in units:
        unit.update(pt=unit["pg"], pb=unit["pg"], qt=unit["qg"], qb=unit["qg"])
    return [name_of(unit) for unit in units]


def correction_tables(case: Case) -> Corrections:
    """Return the points (tap, factor) of each impedance correction table, by its number."""
    tables: Corrections = defaultdict(list)
    for point in case["impcor"]:
        if factor := complex(point["refact"], point["imfact"]):
            tables[point["itable"]].append((point["tap"], factor))
    return dict(tables)


def _correct_impedances(case: Case) -> None:
    """Scale each winding's impedance by its table. With ZCOD = 1, the tables scale those between the windings."""
    tables = correction_tables(case)
    kv = {bus["ibus"]: bus["baskv"] for bus in case["bus"]}
    for record in case["transformer"]:
        buses = record.buses()
        windings = "123" if len(buses) == 3 else "1"
        factors = np.array(
            [correction_factor(record, k, kv.get(bus, 0), tables) for k, bus in zip(windings, buses, strict=False)]
        )
        if (factors == 1).all():
            continue
        z = np.array([impedance_of(record, pair, case.head["sbase"] or 100) for pair in _PAIRS[: len(windings)]])
        if len(buses) == 3 and not record["zcod"]:
            star = factors * (z + np.roll(z, 1) - np.roll(z, -1)) / 2
            z = star + np.roll(star, -1)
        else:
            z = factors * z
        for pair, k, value in zip(_PAIRS, windings, z, strict=False):
            record.update(**{f"r{pair}": value.real, f"x{pair}": value.imag, f"tab{k}": 0}, cz=1)


def correction_factor(record: Record, winding: str, kv: float, tables: Corrections) -> complex:
    """Return the factor on a winding's impedance at its present tap, interpolated in its correction table.

    A table is indexed by the angle of a phase shifter, and otherwise by the ratio in per unit of the bus's voltage.
    """
    if not (number := record[f"tab{winding}"]):
        return 1
    if number not in tables:
        raise InputError(f"transformer {name_of(record)} names impedance correction table {number:g}, which is missing")
    taps, factors = zip(*sorted(tables[number], key=lambda point: point[0]), strict=True)
    at = record[f"windv{winding}"]
    if abs(record[f"cod{winding}"]) in (3, 5) or taps[0] <= 0:
        at = record[f"ang{winding}"]
    elif record["cw"] != 1 and kv:
        at *= (1 if record["cw"] == 2 else record[f"nomv{winding}"] or kv) / kv
    return complex(np.interp(at, taps, factors))


def impedance_of(record: Record, pair: str, base: float) -> complex:
    """Return the impedance between a pair of windings, on the system base.

    With CZ = 3, the file has the load loss in watts and the magnitude of the impedance.
    """
    r, x, own = record[f"r{pair}"], record[f"x{pair}"], record[f"sbase{pair}"] or base
    if record["cz"] == 3:
        r = r / 1e6 / own
        x = np.sqrt(x**2 - r**2)
    return complex(r, x) * (1 if record["cz"] == 1 else base / own)
