"""Load a PSS/E file into pypowsybl so that the network is what the file's records say."""

from collections import defaultdict
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.errors import InputError, some
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl.bays import Bays
from powerforms.formats.powsybl.psse_dc import set_converters
from powerforms.formats.powsybl.psse_encoding import text_of
from powerforms.formats.powsybl.psse_notes import unused_data
from powerforms.formats.powsybl.psse_shunts import set_sections, shunt_id, take_banks
from powerforms.formats.powsybl.psse_taps import Winding, add_missing_steps, branch_id, settle_ranges, windings_of
from powerforms.formats.powsybl.records import VERSIONS, Case, Record, case_of, member_of
from powerforms.formats.powsybl.restating import name_of, reactive_share, rename_repeats, restate
from powerforms.formats.powsybl.voltage_control import read_with_regulation
from powerforms.network.caveats import Caveat
from powerforms.network.given import Id

Band = tuple[float, float]

_EMERGENCY_SECONDS = 900  # the file does not say for how long a rating holds, and pypowsybl needs a duration
_SIDES = "ONE", "TWO", "THREE"
# For each of pypowsybl's tables: the section that it comes from, and how an id starts.
_SOURCES = {
    "lines": ("acline", "L-{}-"),
    "2_windings_transformers": ("transformer", "T-{}-"),
    "3_windings_transformers": ("transformer", "T-{}-"),
    "generators": ("generator", "B{}-G"),
    "loads": ("load", "B{}-L"),
    "shunt_compensators": ("fixshunt", "B{}-SH"),
}


@attrs.frozen
class Supplement:
    """What a pypowsybl network has no place for. Limits are in per unit, by the library's bus id."""

    voltage_limits: dict[str, Band] = attrs.Factory(dict)
    emergency_limits: dict[str, Band] = attrs.Factory(dict)
    buses: dict[int, tuple[str, ...]] = attrs.Factory(dict)  # the library's ids, by bus number
    notes: tuple[str, ...] = ()
    caveats: tuple[Caveat, ...] = ()
    parts: dict[Id, tuple[Id, ...]] = attrs.Factory(dict)  # of each multi-section line: the buses along it
    why_fixed: dict[str, str] = attrs.Factory(dict)  # of each tap changer and shunt that the file does not let move


@attrs.frozen
class _Element:
    kind: str
    id: str
    record: Record
    buses: tuple[str, ...]
    connected: tuple[bool, ...]


def load(members: dict[str, bytes], name: str) -> tuple[Any, Supplement]:
    """Load a grid's files, and return the pypowsybl network and the data that it has no place for.

    A PSS/E file is corrected to match its records. A file of another format is loaded as it is.
    """
    member = member_of(members)
    if member is None:
        return files.load_members(members, name), Supplement()
    try:
        case = case_of(members, member)
        if case.version not in VERSIONS:
            found = f"is of PSS/E version {case.version}" if case.version else "names no PSS/E version in its header"
            raise InputError(f"it {found}; save the case as version 32, 33 or 35")
        unused, caveats = unused_data(case)
        fixed_taps = settle_ranges(case)
        notes = restate(case) + unused
        banks = take_banks(case)
        ratings = {record: _take_ratings(record) for record in case["acline"] + case["transformer"]}
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (ValueError, LookupError, TypeError, AttributeError, StopIteration) as error:
        files.load_members(
            members | {member: text_of(members[member]).encode()}, name
        )  # its reason is the more telling
        raise InputError(f"{name}: cannot read its PSS/E records ({str(error) or 'one is cut off'})") from None
    net = files.load_members(members | {member: case.text().encode()}, name)
    try:
        with files.refusals("pypowsybl refuses its records"):
            elements = elements_of(net, case)
            _check_all_read(case, elements)
            _set_ratings(net, case, elements, ratings)
            _set_power_factors(net, elements)
            set_converters(net, case)
            why_fixed = set_sections(net, banks) | _set_taps(net, case, elements, fixed_taps)
            _take_out_of_service(net, case, elements)
            notes += _note_on_regulators(net, case) + _note_on_dropped_substations(net, case)
            supplement = _supplement(net, case, elements_of(net, case) if case["subnode"] else [], notes)
            return net, attrs.evolve(supplement, caveats=tuple(caveats), why_fixed=why_fixed)
    except ValueError as error:
        raise InputError(f"{name}: {error}") from None


def _note_on_dropped_substations(net: Any, case: Case) -> list[str]:
    """Return a note on the substations whose nodes and switches pypowsybl has dropped, if there are any.

    Version 1.17 reads a substation whose records do not fit the grid as plain buses, and does not say so.
    """
    if not case["subnode"]:
        return []
    kinds = net.get_voltage_levels(attributes=["topology_kind"]).topology_kind
    read = {number for level in kinds.index[kinds == "NODE_BREAKER"] for number in level.removeprefix("VL").split("-")}
    dropped = sorted({int(node["isub"]) for node in case["subnode"] if str(int(node["ibus"])) not in read})
    if not dropped:
        return []
    return [
        f"pypowsybl has left out the nodes and switches of these substations, so their buses count as whole and their "
        f"open switches play no part: {some(dropped)}. Check their node and terminal records."
    ]


def elements_of(net: Any, case: Case) -> list[_Element]:
    """Pair each record with the element that pypowsybl has made of it.

    Records that repeat an id are renamed here, unless that has been done before.
    """
    rename_repeats(case)
    found = []
    for kind, (section, start) in _SOURCES.items():
        ends = "123" if kind[0] == "3" else "12" if section in ("acline", "transformer") else [""]
        columns = [f"bus_breaker_bus{end}_id" for end in ends] + [f"connected{end}" for end in ends]
        table = getattr(net, f"get_{kind}")(attributes=columns)[columns]
        rows = {label.replace(" ", ""): (label, row) for label, *row in table.itertuples(name=None)}
        for record in case[section] if rows else ():
            key = start.format(name_of(record)) + (record.text(record.id_field).replace(" ", "") or "1")
            if key in rows and len(record.buses()) == len(ends):
                label, row = rows[key]
                found.append(_Element(kind, label, record, tuple(row[: len(ends)]), tuple(row[len(ends) :])))
    return found


def _check_all_read(case: Case, elements: list[_Element]) -> None:
    read = {element.record for element in elements}
    records = (record for section in {section for section, _ in _SOURCES.values()} for record in case[section])
    if lost := sorted(name_of(record) for record in records if record["stat"] and record not in read):
        raise InputError(f"pypowsybl drops a record at these buses, so it is not modelled: {some(lost)}")


def _take_ratings(record: Record) -> list[Band]:
    """Return the normal and the emergency rating at each end, and clear the normal rating in the record.

    It is cleared because pypowsybl takes all ratings for currents. The emergency rating is the third, or else the
    second.
    """
    count = len(record.buses())
    prefixes = (
        ["", ""] if "windv1" not in record.cells else ["wdg1", "wdg1"] if count == 2 else ["wdg1", "wdg2", "wdg3"]
    )
    ratings = [(record[f"{at}rate1"], record[f"{at}rate3"] or record[f"{at}rate2"]) for at in prefixes]
    record.update(**{f"{at}rate1": 0 for at in prefixes})
    return ratings


def _set_ratings(net: Any, case: Case, elements: list[_Element], ratings: dict[Record, list[Band]]) -> None:
    """Create the loading limits of the branches in the network.

    Ratings are in MVA. Where XFRRAT or NXFRAT is positive they are currents, stated as MVA at nominal voltage.
    """
    levels = net.get_bus_breaker_view_buses(attributes=["voltage_level_id"]).voltage_level_id
    kv, rows = levels.map(net.get_voltage_levels().nominal_v).to_dict(), []
    for element in (element for element in elements if element.record in ratings):
        current = case.head["nxfrat" if element.kind == "lines" else "xfrrat"] > 0
        for side, bus, pair in zip(_SIDES, element.buses, ratings[element.record], strict=False):
            normal, emergency = (mva / (np.sqrt(3) * kv[bus]) * 1000 if current else mva for mva in pair)
            start = element.id, side, "CURRENT" if current else "APPARENT_POWER"
            if normal > 0 or emergency > 0:
                rows.append((*start, "permanent_limit", normal if normal > 0 else np.finfo(float).max, -1))
            if emergency > 0:
                rows.append((*start, "emergency", emergency, _EMERGENCY_SECONDS))
    if rows:
        columns = ["element_id", "side", "type", "name", "value", "acceptable_duration"]
        net.create_loading_limits(pd.DataFrame(rows, columns=columns).set_index("element_id"))


def _set_power_factors(net: Any, elements: list[_Element]) -> None:
    for element in elements:
        unit = element.record
        if element.kind == "generators" and (share := reactive_share(unit)) and unit["pb"] < unit["pt"]:
            p = np.array([unit["pb"], unit["pt"]])
            least = share * p if unit["wmod"] == 3 else -share * p
            net.create_curve_reactive_limits(id=2 * [element.id], p=p, min_q=least, max_q=share * p)


def _set_taps(net: Any, case: Case, elements: list[_Element], fixed: dict[Winding, str]) -> dict[str, str]:
    """Add the tap changers that pypowsybl leaves out. Return the reasons of the `fixed` windings by branch id."""
    ids = {element.record: element.id for element in elements}
    windings = [winding for winding in windings_of(case) if winding.transformer in ids]
    add_missing_steps(net, [winding for winding in windings if winding not in fixed], ids)
    return {branch_id(winding, ids): fixed[winding] for winding in windings if winding in fixed}


def _note_on_regulators(net: Any, case: Case) -> list[str]:
    """Return a note that regulators are not run, if the file has only regulators that pypowsybl does not know.

    The reader itself adds the note for those that pypowsybl knows.
    """
    automatic = any(winding.value("cod") > 0 for winding in windings_of(case))
    automatic |= any(shunt["modsw"] and shunt["stat"] for shunt in case["swshunt"])
    if not automatic or read_with_regulation(net, "shunt_compensators", []).voltage_regulation_on.any():
        return []
    changers = net.get_ratio_tap_changers, net.get_phase_tap_changers
    if any(table(attributes=["regulating"]).any(axis=None) for table in changers):
        return []
    return ["Regulators are not run: taps and shunt sections stay, unless a plan moves them."]


def _take_out_of_service(net: Any, case: Case, elements: list[_Element]) -> None:
    """Disconnect or remove the elements within substations whose records say that they are out of service.

    Within a substation pypowsybl follows the switches alone, and overlooks an element's own status.
    """
    if not case["subnode"]:
        return
    bays = Bays.of(net)
    for element in (element for element in elements if not element.record["stat"] and any(element.connected)):
        if element.kind in ("lines", "2_windings_transformers") and element.id not in bays.without_breaker:
            net.update_branches(id=element.id, connected1=False, connected2=False)
            if not net.get_branches(id=element.id, attributes=["connected1", "connected2"]).any(axis=None):
                continue
        net.remove_elements(element.id)
    for element in (element for element in elements if element.kind[0] == "3"):
        leg = {4: 0, 2: 1, 3: 2}.get(int(element.record["stat"]))
        if leg is not None and element.connected[leg]:
            raise InputError(f"{element.id}: a winding that is out of service behind closed switches is not modelled")
    off = {shunt_id(shunt) for shunt in case["swshunt"] if not shunt["stat"]}
    off |= {f"FactsDevice-{device.text('name')}".replace(" ", "") for device in case["facts"] if not device["mode"]}
    injections = net.get_injections()
    for label in injections.index[injections.bus_id != ""]:
        if label.replace(" ", "") in off:
            net.remove_elements(label)


def _supplement(net: Any, case: Case, elements: list[_Element], notes: list[str]) -> Supplement:
    """Collect the voltage limits, bus numbers and multi-section lines that pypowsybl has no place for.

    A bus of a substation has ids other than its number, which are found from the elements at it.
    """
    known, ids = set(net.get_bus_breaker_view_buses(attributes=[]).index), defaultdict[int, list[str]](list)
    pairs = [(int(bus["ibus"]), f"B{int(bus['ibus'])}") for bus in case["bus"]]
    pairs += [pair for element in elements for pair in zip(element.record.buses(), element.buses, strict=True)]
    for number, label in dict.fromkeys(pairs):
        ids[number] += [label] * (label in known)

    def bands(low: str, high: str) -> dict[str, Band]:
        stated = (bus for bus in case["bus"] if bus[high])
        return {label: (bus[low], bus[high]) for bus in stated for label in ids[int(bus["ibus"])]}

    buses = {number: tuple(labels) for number, labels in ids.items()}
    parts = _multi_section_lines(case, buses)
    return Supplement(bands("nvlo", "nvhi"), bands("evlo", "evhi"), buses, tuple(notes), parts=parts)


def _multi_section_lines(case: Case, ids: dict[int, tuple[str, ...]]) -> dict[Id, tuple[Id, ...]]:
    """Return the dummy buses of each line, by an id such as L-1-3-&1. To lose those is to lose all its sections.

    A grouping is left out unless each of its dummy buses joins just two sections, as PSS/E requires.
    """
    if not case["msline"]:
        return {}
    neighbours = defaultdict[int, list[int]](list)
    for branch in case["acline"] + case["transformer"]:
        for bus in branch.buses():
            neighbours[bus] += [other for other in branch.buses() if other != bus]
    lines = dict[Id, tuple[Id, ...]]()
    for line in case["msline"]:
        dummies = [int(line[f"dum{k}"]) for k in range(1, 10) if line[f"dum{k}"]]
        path = [line.buses()[0], *dummies, line.buses()[-1]]
        in_series = all(sorted(neighbours[bus]) == sorted((path[k], path[k + 2])) for k, bus in enumerate(dummies))
        if in_series and (buses := tuple(label for bus in dummies for label in ids.get(bus, ()))):
            lines[f"L-{name_of(line)}-{line.text('mslid') or '&1'}"] = buses
    return lines
