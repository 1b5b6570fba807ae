"""Notes on the data of a PSS/E file that could change a result, and that is not used or only in part."""

from collections.abc import Iterator

from powerforms.errors import some
from powerforms.formats.powsybl.psse_shunts import bank_of, stated_blocks
from powerforms.formats.powsybl.psse_taps import windings_of
from powerforms.formats.powsybl.records import Case, Record
from powerforms.formats.powsybl.restating import name_of
from powerforms.network.caveats import Caveat, Topic

# The topic of the studies that a finding concerns, or None for all; its text; and the records that it is about.
Finding = tuple[Topic | None, str, list[Record]]

_USUAL_SWITCH_REACTANCE = 1e-4  # per unit; PSS/E's default, which its power flow takes as no impedance
_STUCK_CLOSED = 2


def unused_data(case: Case) -> tuple[list[str], list[Caveat]]:
    """Return the notes for every study and the caveats for some. The records must be as the file has them."""
    notes, caveats = list[str](), list[Caveat]()
    if unknown := case.unknown():
        notes.append(f"The file has data that is not known, and so is not used: {some(unknown)}.")
    for kind in (_ratings, _injections, _controls, _converters, _switches):
        for topic, text, records in kind(case):
            if not records:
                continue
            note = f"{text}: {some(dict.fromkeys(map(_name, records)))}."
            if topic is None:
                notes.append(note)
            else:
                caveats.append(Caveat(topic, note))
    return notes, caveats


def _name(record: Record) -> str:
    if "arfrom" in record:
        return f"{record.text('arfrom')} to {record.text('arto')}"
    if "inode" in record:
        return record.text("name") or f"{record.text('inode')}-{record.text('jnode')}"
    return record.text("name") if "mode" in record else name_of(record)


def _ratings(case: Case) -> Iterator[Finding]:
    rated = [(record, "rate") for record in case["acline"] + case["sysswd"]]
    rated += [(winding.transformer, f"wdg{winding.number}rate") for winding in windings_of(case)]
    yield (
        None,
        "Only the first three ratings are read, and these branches have further ones",
        [record for record, field in rated if any(record[f"{field}{k}"] for k in range(4, 13))],
    )
    yield (
        "outages",
        "After an outage the third rating holds, and not the lower second one, on these branches",
        [record for record, field in rated if 0 < record[f"{field}2"] < record[f"{field}3"]],
    )
    yield (
        "outages",
        "After an outage the third rating holds, although the second one is higher, on these branches",
        [record for record, field in rated if 0 < record[f"{field}3"] < record[f"{field}2"]],
    )


def _injections(case: Case) -> Iterator[Finding]:
    units = [unit for unit in case["generator"] if unit["stat"]]
    yield (
        None,
        "The machines at these buses are marked as base load (BASLOD), and are dispatched like any other",
        [unit for unit in units if unit["baslod"]],
    )
    yield (
        "outages",
        "The machines at these buses have a share RMPCT of reactive power, which is not followed after an outage",
        [unit for unit in units if unit["rmpct"] != 100],
    )
    yield (
        "periods",
        "The loads at these buses are marked as not scalable (SCALE 0), and follow a load factor like any other",
        [load for load in case["load"] if load["stat"] and not load["scale"]],
    )
    yield (
        None,
        "The scheduled transfers between these areas are not enforced",
        [transfer for transfer in case["iatransfer"] + case["iatrans"] if transfer["ptran"]],
    )


def _controls(case: Case) -> Iterator[Finding]:
    shunts = [shunt for shunt in case["swshunt"] if shunt["stat"]]
    yield (
        "taps",
        "The control band VMI to VMA of these transformers is no limit for a plan",
        [winding.transformer for winding in windings_of(case) if winding.value("cod") > 0],
    )
    by_text = {
        "The control band VSWLO to VSWHI of the switched shunts at these buses is no limit for a plan": [
            shunt for shunt in shunts if shunt["modsw"]
        ],
        "The switched shunts at these buses are locked (MODSW 0), and a plan may switch them all the same": [
            shunt for shunt in shunts if not shunt["modsw"] and not bank_of(shunt).why_fixed
        ],
        "The switched shunts at these buses are continuous (MODSW 2), and a plan takes only their whole steps": [
            shunt for shunt in shunts if shunt["modsw"] == 2
        ],
        "BINIT is none of the steps of the switched shunts at these buses, and counts as a further step": [
            shunt for shunt in shunts if bank_of(shunt).between_steps
        ],
        "As in PSS/E, the blocks after an empty one are not used, in the switched shunts at these buses": [
            shunt
            for shunt in shunts
            if any(shunt[f"n{k}"] and shunt[f"b{k}"] for k in range(stated_blocks(shunt) + 1, 9))
        ],
    }
    for text, records in by_text.items():
        yield "shunts", text, records


def _converters(case: Case) -> Iterator[Finding]:
    classic, vsc = ([line for line in case[section] if line["mdc"]] for section in ("twotermdc", "vscdc"))
    yield (
        None,
        "The converters of these DC lines draw the reactive power that they have at the file's voltages. Their tap "
        "limits, control of AC transformers and change of mode at low voltage are not followed",
        classic,
    )
    yield (
        None,
        "The commutating buses ICR and ICI of these DC lines are taken to be their converter buses",
        [line for line in classic if any(line[f"ic{end}"] not in (0, line[f"ip{end}"]) for end in "ri")],
    )
    yield (
        None,
        "The current limit IMAX of the converters of these DC lines is not checked",
        [line for line in vsc if line["imax1"] or line["imax2"]],
    )
    yield (
        None,
        "The rating SMAX is not checked where a converter of these DC lines has a fixed power factor",
        [line for line in vsc if any(line[f"mode{end}"] == 2 and line[f"smax{end}"] for end in "12")],
    )
    yield (
        "outages",
        "These converters and STATCOMs have a share RMPCT of reactive power, which is not followed after an outage",
        [line for line in vsc if line["rmpct1"] != 100 or line["rmpct2"] != 100]
        + [device for device in case["facts"] if device["mode"] and device["rmpct"] != 100],
    )


def _switches(case: Case) -> Iterator[Finding]:
    yield (
        None,
        "The ratings of these switches within substations are not checked",
        [switch for switch in case["subswd"] if any(switch[f"rate{k}"] for k in "123")],
    )
    yield (
        None,
        "The reactance of these switches within substations is taken as zero",
        [switch for switch in case["subswd"] if abs(switch["xpu"]) > _USUAL_SWITCH_REACTANCE],
    )
    stuck = [switch for switch in case["sysswd"] + case["subswd"] if switch["stat"] == _STUCK_CLOSED]
    text = "These switching devices are stuck closed (status 2), and are taken as closed ones that can open"
    yield "switching", text, stuck
    yield "splits", text, stuck
    yield "outages", text, stuck
