"""The tap changers and the shunt sections of a pypowsybl network, and the writing of their positions."""

from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import some
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl.psse import elements_of
from powerforms.formats.powsybl.records import case_of, member_of
from powerforms.formats.powsybl.tables import Tables, tables_of
from powerforms.formats.powsybl.two_ports import BASE_MVA, two_ports
from powerforms.network.given import Id
from powerforms.network.regulation import ADMITTANCES, MOST_STEPS, Regulators, ShuntSteps, TapRange, TapSteps

_LEGS = {"": "", "ONE": ":1", "TWO": ":2", "THREE": ":3"}
_TRANSFORMERS = ("2_windings_transformers", "3_windings_transformers")


def read_regulators(source: Any, kv: pd.Series) -> Regulators:
    """The library works out the branches at each position, with all its transformers moved together."""
    with files.refusals(source.name):
        net = source.fresh()
        net.per_unit = False
        every = _changers(net)
        as_read = {  # a network in memory may have changed since
            (kind, row.Index, row.side): row.tap
            for kind in ("ratio", "phase")
            for row in source.tables[f"{kind}_tap_changers"].itertuples()
        }
        every["tap"] = [as_read[key] for key in zip(every.kind, every.id, every.side, strict=True)]
        _move(net, every, every.tap)
        changers, ports = _movable(every), []
        too_fine = changers.index[changers.high_tap - changers.low_tap > MOST_STEPS]
        changers = changers.drop(too_fine)
        for step in range(int(np.max(changers.high_tap - changers.low_tap)) + 1 if len(changers) else 0):
            _move(net, changers, np.minimum(changers.low_tap + step, changers.high_tap))
            moved = tables_of(net, _TRANSFORMERS)
            ports.append(two_ports(source.tables | moved, kv, source.bays))
        shunts, corrected = _shunts(net, source.tables, kv), _with_correction_tables(source, net)
    taps, reasons = dict[Id, TapRange | TapSteps](), dict[Id, str]()
    reasons |= dict.fromkeys(too_fine, f"it has more than {MOST_STEPS} steps")
    columns = ["tap", "shift", *ADMITTANCES]
    by_step = np.array([each.loc[changers.index, columns].to_numpy(complex) for each in ports])
    odd = {label for each in ports for label in each.near_owner[each.ideal | each.padded]}
    for at, changer in enumerate(changers.itertuples()):
        own = by_step[: changer.high_tap - changer.low_tap + 1, at].T
        if changer.id in odd or not np.isfinite(own).all():
            reasons[changer.Index] = "one of its windings has no impedance"
        elif changer.id in corrected:
            reasons[changer.Index] = "its impedance follows a correction table, which is read at the present tap only"
        else:
            taps[changer.Index] = TapSteps(int(changer.low_tap), int(changer.tap), own[0].real, own[1].real, own[2:])
    both = every.index[every.index.duplicated()].intersection(changers.index[changers.kind == "phase"])
    note = f"Where a winding has both, the phase tap changer may move and the ratio tap changer stays: {some(both)}."
    return Regulators(
        taps, shunts, "it has no tap changer with several steps", reasons=reasons, notes=(note,) * (len(both) > 0)
    )


def _changers(net: Any) -> pd.DataFrame:
    """By the id of the branch."""
    columns = ["side", "tap", "low_tap", "high_tap"]
    kinds = [
        getattr(net, f"get_{kind}_tap_changers")(attributes=columns).assign(kind=kind) for kind in ("ratio", "phase")
    ]
    found = pd.concat([part.rename_axis("id").reset_index() for part in kinds]).astype(dict.fromkeys(columns[1:], int))
    return found.set_axis([label + _LEGS[side] for label, side in zip(found.id, found.side, strict=True)])


def _movable(changers: pd.DataFrame) -> pd.DataFrame:
    """One for each branch."""
    changers = changers[changers.low_tap < changers.high_tap]
    return changers[~changers.index.duplicated(keep="last")]


def _move(net: Any, changers: pd.DataFrame, positions: Any) -> None:
    for (kind, side), rows in changers.assign(tap=np.asarray(positions, int)).groupby(["kind", "side"]):
        ids, taps = rows.id.tolist(), rows.tap.tolist()
        if side:
            net.update_3_windings_transformers(id=ids, **{f"{kind}_tap_position{_LEGS[side][1]}": taps})
        else:
            getattr(net, f"update_{kind}_tap_changers")(id=ids, tap=taps)


def _shunts(net: Any, tables: Tables, kv: pd.Series) -> dict[Id, ShuntSteps]:
    shunts = tables["shunt_compensators"].query("connected")
    counts = net.get_shunt_compensators(attributes=["max_section_count", "section_count"]).loc[shunts.index]
    most = counts.max_section_count
    if not len(shunts):
        return {}
    sections = []
    for count in range(most.max() + 1):
        net.update_shunt_compensators(id=shunts.index.tolist(), section_count=most.clip(upper=count).tolist())
        now = net.get_shunt_compensators(attributes=["g", "b"]).loc[shunts.index]
        sections.append((now.g + 1j * now.b).to_numpy())
    found = dict[Id, ShuntSteps]()
    for shunt, own, count in zip(shunts.itertuples(), np.transpose(sections), most, strict=True):
        if (own := own[: count + 1]).any():
            alike = np.flatnonzero((misfit := abs(own - complex(shunt.g, shunt.b))) == misfit.min())
            present, bus = int(alike[abs(alike - counts.section_count[shunt.Index]).argmin()]), shunt.bus_breaker_bus_id
            found[shunt.Index] = ShuntSteps(bus, 0, present, own * kv[bus] ** 2 / BASE_MVA)
    return found


def _with_correction_tables(source: Any, net: Any) -> set[str]:
    member = member_of(source.members)
    if member is None:
        return set()
    case = case_of(source.members, member)
    transformers = {label for kind in _TRANSFORMERS for label in source.tables[kind].index}
    return {
        element.id
        for element in elements_of(net, case)
        if element.id in transformers and any(f"tab{k}" in element.record and element.record[f"tab{k}"] for k in "123")
    }


def set_positions(net: Any, taps: pd.DataFrame, shunts: pd.DataFrame) -> None:
    """From those tables of a result."""
    if len(taps):
        _move(net, _movable(_changers(net)).loc[taps.index], taps.position)
    if len(shunts):
        net.update_shunt_compensators(id=shunts.index.tolist(), section_count=shunts.step.astype(int).tolist())
