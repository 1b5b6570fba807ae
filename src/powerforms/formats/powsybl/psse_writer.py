"""Write a plan into the records of the PSS/E file that it was made for. All else in the file stays."""

import json
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import InputError
from powerforms.formats.changes import Changes
from powerforms.formats.powsybl.psse import elements_of
from powerforms.formats.powsybl.psse_encoding import encoded_like, text_of
from powerforms.formats.powsybl.psse_shunts import blocks_of, shunt_id
from powerforms.formats.powsybl.reader import PowsyblSource
from powerforms.formats.powsybl.records import Case, Record, case_of, member_of
from powerforms.formats.powsybl.restating import (
    correction_factor,
    correction_tables,
    impedance_of,
    machines_at_load_buses,
    name_of,
)
from powerforms.formats.powsybl.setpoints import node_voltages
from powerforms.formats.powsybl.tables import Tables
from powerforms.formats.powsybl.two_ports import BASE_MVA
from powerforms.formats.powsybl.writer import PlanWriter
from powerforms.network.actions import Close, Open
from powerforms.network.regulation import Regulators, TapSteps

_DECIMALS = 9


def patched_file(source: PowsyblSource, writer: PlanWriter, net: Any) -> bytes:
    """Return the source's file with the plan in its records, in its own encoding and with its own line endings."""
    return encoded_like(source.members[member_of(source.members) or ""], patched(source, writer, net))


def patched(source: PowsyblSource, writer: PlanWriter, net: Any) -> str:
    """Return the text of the source's file with the plan in its records.

    `net` is the source's network with the plan carried out.
    """
    case, changes = case_of(source.members, member_of(source.members) or ""), writer.changes
    records = _records_by_id(case, net, source.tables)
    for action in changes.actions:
        _ACTIONS[type(action)](records, action)
    for label in changes.lost_units:
        if label in records:
            records[label].update(**{"mode" if "mode" in records[label] else "stat": 0})
    _set_switches(case, net, source.tables)
    _set_taps(case, records, changes)
    for label, added in writer.loads.added.items():
        _update(records[label], pl=records[label]["pl"] + added.real, ql=records[label]["ql"] + added.imag)
    _add_injections(case, source, changes)
    _set_units(case, records, writer.targets, net)
    _set_voltages(case, records, source, node_voltages(changes))
    _rebase_corrections(case)
    for shunt in case["swshunt"]:
        _spell_out_order(shunt)
    return case.text()


def with_rating_units(content: bytes, tables: Tables) -> bytes:
    """Correct a file from pypowsybl's exporter: the units of its ratings, its machines' buses and its shunts' steps."""
    content = _with_rating_flags(content, tables)
    case = Case(text_of(content), content.lstrip().startswith(b"{"))
    _make_plant_buses(case)
    for shunt in case["swshunt"]:
        _blocks_from_totals(shunt)
    return encoded_like(content, case.text())


def _make_plant_buses(case: Case) -> None:
    """Change the type of each load bus that has a machine in service from 1 to 2.

    A machine that holds no voltage is written by pypowsybl at a bus of type 1, where PSS/E would not run it. At a bus
    of type 2, with the bus's own voltage as its setpoint, it gives the same power flow.
    """
    buses = {bus["ibus"]: bus for bus in case["bus"]}
    for unit in machines_at_load_buses(case):
        buses[unit["ibus"]].update(ide=2)
        unit.update(vs=buses[unit["ibus"]]["vm"], ireg=0, nreg=0)


def _blocks_from_totals(shunt: Record) -> None:
    """Rewrite the blocks of a non-linear shunt as increments.

    The exporter of pypowsybl writes the total of each section as a block, whereas PSS/E adds blocks up.
    """
    blocks = blocks_of(shunt)
    if len(blocks) < 2 or any(block.steps != 1 for block in blocks):
        return
    totals = {block.mvar for block in blocks}
    reactors = np.diff([0, *sorted((total for total in totals if total < 0), reverse=True)])
    capacitors = np.diff([0, *sorted(total for total in totals if total > 0)])
    steps = [*reactors, *capacitors]
    for k in range(len(blocks)):
        _update(shunt, **{f"n{k + 1}": k < len(steps), f"b{k + 1}": steps[k] if k < len(steps) else 0})
    shunt.update(adjm=0)


def _with_rating_flags(content: bytes, tables: Tables) -> bytes:
    """Return the file with the flags XFRRAT and NXFRAT set where the ratings limit current.

    The exporter of pypowsybl writes such a limit as MVA at nominal voltage, and omits the flags that say so.
    """
    limits, flags = tables["limits"], {}
    of_lines = limits.element_id.isin([*tables["lines"].index, *tables["boundary_lines"].index])
    for field, kinds in (("xfrrat", limits.type[~of_lines]), ("nxfrat", limits.type[of_lines])):
        flags[field] = int(len(kinds) > 0 and (kinds == "CURRENT").all())
    if content.lstrip().startswith(b"{"):
        whole = json.loads(content)
        head = whole["network"]["caseid"]
        head["data"] = [flags.get(field, value) for field, value in zip(head["fields"], head["data"], strict=True)]
        return json.dumps(whole, indent=1).encode() if any(flags.values()) else content
    first, rest = content.split(b"\n", 1)
    cells = first.split(b",")
    cells[3:5] = (b"%d" % flag for flag in flags.values())
    return b",".join(cells) + b"\n" + rest


def _spell_out_order(shunt: Record) -> None:
    """Set ADJM to 1 for a shunt whose present step pypowsybl would otherwise miss.

    With ADJM 0, pypowsybl leaves a shunt's reactors on as it adds the capacitors, and so misses the top steps. Where
    all blocks have one step size, ADJM 1 means the same steps to PSS/E, and pypowsybl reads it correctly.
    """
    blocks = blocks_of(shunt)
    sizes, total = {block.mvar for block in blocks}, sum(block.steps * block.mvar for block in blocks)
    if len(sizes) == 2 and min(sizes) == -max(sizes) and shunt["binit"] > max(total, 0) and "adjm" in shunt:
        shunt.update(adjm=1)


def _update(record: Record, **values: float) -> None:
    record.update(**{field: round(float(value), _DECIMALS) for field, value in values.items()})


def _squeezed(label: str) -> str:
    return label.replace(" ", "")


def _records_by_id(case: Case, net: Any, tables: Tables) -> dict[Any, Record]:
    records = {element.id: element.record for element in elements_of(net, case)}
    others = {f"L-{name_of(device)}-{device.text('ckt') or 1}": device for device in case["sysswd"]}
    others |= {_squeezed(f"FactsDevice-{device.text('name')}"): device for device in case["facts"]}
    ids = (*tables["lines"].index, *tables["static_var_compensators"].index)
    return {label: others[_squeezed(label)] for label in ids if _squeezed(label) in others} | records


def _open(records: dict[Any, Record], action: Open) -> None:
    """Set the status of an opened branch or winding in its record.

    A switch of a substation has no record here. A status of 4, 2 or 3 takes out the first, second or third winding.
    """
    whole, _, winding = str(action.id).rpartition(":")
    if action.id in records:
        records[action.id].update(stat=0)
    elif whole in records:
        records[whole].update(stat={"1": 4, "2": 2, "3": 3}[winding] if records[whole]["stat"] == 1 else 0)


def _close(records: dict[Any, Record], action: Close) -> None:
    if action.id in records:
        records[action.id].update(stat=1)


_ACTIONS: dict[type, Callable[[dict[Any, Record], Any], None]] = {Open: _open, Close: _close}


def _add_injections(case: Case, source: PowsyblSource, changes: Changes) -> None:
    """Add a load record for what the levers inject at each bus that has no load to take it."""
    numbers = {label: number for number, labels in source.supplement.buses.items() for label in labels}
    buses = {bus["ibus"]: bus for bus in case["bus"]}
    for label, power in changes.injected_by_bus.items():
        number = numbers.get(label)
        if number is None or any(node["ibus"] == number for node in case["subnode"]):
            raise InputError(
                f"the levers' injection at {label} cannot be written in PSS/E's format, since that bus lies in a "
                "substation and has no load; .xiidm keeps it"
            )
        region = {field: int(buses[number][field]) or 1 for field in ("area", "zone", "owner")}
        drawn = {"pl": round(-power.real, _DECIMALS), "ql": round(-power.imag, _DECIMALS)}
        taken = {load.text("loadid").upper() for load in case["load"] if load["ibus"] == number}  # out of service
        load_id = next(name for name in ("LV", *map(str, range(1, 100))) if name not in taken)
        case.add_load({"ibus": number, "stat": 1} | region | drawn, load_id)


def _set_switches(case: Case, net: Any, tables: Tables) -> None:
    """Write the states of the substation switches that the actions have operated.

    A voltage level's id lists the numbers of its buses.
    """
    switches = net.get_switches(attributes=["open", "voltage_level_id"])
    operated = switches[switches.open != tables["switches"].open.reindex(switches.index)]
    bus = {(node["isub"], node["inode"]): int(node["ibus"]) for node in case["subnode"]}
    records = defaultdict(list)
    for record in case["subswd"]:
        records[f"Sw-{record['inode']:.0f}-{record['jnode']:.0f}-{record.text('swdid') or 1}"].append(record)
    for label, switch in operated.iterrows():
        numbers = switch.voltage_level_id.removeprefix("VL").split("-")
        for record in records[_squeezed(label.removeprefix(f"{switch.voltage_level_id}-"))]:
            if str(bus[record["isub"], record["inode"]]) in numbers:
                record.update(stat=int(not switch.open))


def _set_taps(case: Case, records: dict[Any, Record], changes: Changes) -> None:
    """Write the plan's tap positions and shunt steps into the records.

    A winding's voltage follows its branch's ratio, in whatever unit the record has it.
    """
    taps, shunts = changes.solution.taps, changes.solution.shunts
    known = changes.network.given.regulators() if len(taps) or len(shunts) else Regulators()
    for label, position in taps.position.items():
        steps, (whole, _, leg) = known.taps[label], label.rpartition(":")
        assert isinstance(steps, TapSteps)
        (record, k), at = (records[label], "1") if label in records else (records[whole], leg), int(position)
        new, old = at - steps.lowest, steps.position - steps.lowest
        voltage = record[f"windv{k}"] * steps.ratio[new] / steps.ratio[old]
        angle = record[f"ang{k}"] + np.degrees(steps.shift[new] - steps.shift[old])
        _update(record, **{f"windv{k}": voltage, f"ang{k}": angle})
    switched = {shunt_id(shunt): shunt for shunt in case["swshunt"]}
    for label, step in shunts.step.items():
        bank = known.shunts[label]
        _update(switched[_squeezed(label)], binit=BASE_MVA * bank.admittances[int(step) - bank.lowest].imag)


def _set_units(case: Case, records: dict[Any, Record], targets: pd.DataFrame, net: Any) -> None:
    for unit in targets.itertuples():
        if unit.kind == "generators":
            _update(records[unit.Index], pg=unit.p, qg=unit.q, vs=unit.vm)
            _regulate_own_bus(records[unit.Index], unit, "ireg", "nreg")
        elif unit.kind == "static_var_compensators":
            _update(records[unit.Index], vset=unit.vm)
            _regulate_own_bus(records[unit.Index], unit, "fcreg", "nreg")
    lines = {f"VscDcTransmissionLine-{_squeezed(line.text('name'))}": line for line in case["vscdc"]}
    for label, ends in net.get_hvdc_lines().iterrows():
        for end in "12" if _squeezed(label) in lines else "":
            station, record = ends[f"converter_station{end}_id"], lines[_squeezed(label)]
            if station in targets.index and record[f"mode{end}"] == 1:  # the other mode keeps its power factor
                _update(record, **{f"acset{end}": targets.vm[station]})
                _regulate_own_bus(record, targets.loc[station], f"vsreg{end}", f"nreg{end}")


def _regulate_own_bus(record: Record, unit: Any, *fields: str) -> None:
    if unit.made_local:
        record.update(**dict.fromkeys(fields, 0))


def _set_voltages(case: Case, records: dict[Any, Record], source: PowsyblSource, voltages: pd.Series) -> None:
    """Write the plan's voltages into the records of the buses, nodes and star points.

    The tap of a line-commutated converter follows its bus, so that its angle and reactive power stay the same.
    """
    planned = voltages.to_dict()
    by_number = {
        number: planned[label]
        for number, labels in source.supplement.buses.items()
        for label in reversed(labels)
        if label in planned
    }
    before = {bus["ibus"]: bus["vm"] for bus in case["bus"]}
    for line in case["twotermdc"]:
        for end in "ri":
            if (number := int(line[f"ip{end}"])) in by_number and before[number] > 0:
                _update(line, **{f"tap{end}": (line[f"tap{end}"] or 1) * abs(by_number[number]) / before[number]})
    for record in case["bus"] + case["subnode"]:
        if (voltage := by_number.get(int(record["ibus"]))) is not None:
            _update(record, vm=abs(voltage), va=np.degrees(np.angle(voltage)))
    for label in source.tables["3_windings_transformers"].index.intersection(voltages.index):
        _update(records[label], vmstar=abs(planned[label]), anstar=np.degrees(np.angle(planned[label])))


def _rebase_corrections(case: Case) -> None:
    """Give a two-winding transformer its impedance at the present tap, and a correction table that is 1 there.

    That means the same at every tap, and gives the plan also in tools that pass over these tables, as pypowsybl does.
    """
    tables, kv = correction_tables(case), {bus["ibus"]: bus["baskv"] for bus in case["bus"]}
    numbers: dict[tuple[float, complex], int] = {}
    for record in (record for record in case["transformer"] if record["tab1"] and not record["kbus"]):
        table, factor = record["tab1"], correction_factor(record, "1", kv.get(record["ibus"], 0), tables)
        if abs(factor - 1) < 1e-8:
            continue
        if (table, factor) not in numbers:
            points = [(tap, complex(np.round(value / factor, _DECIMALS))) for tap, value in tables[table]]
            numbers[table, factor] = case.add_table(points)
        z = factor * impedance_of(record, "1_2", case.head["sbase"] or 100)
        record.update(r1_2=float(f"{z.real:.10g}"), x1_2=float(f"{z.imag:.10g}"), cz=1, tab1=numbers[table, factor])
