"""The tap changers and the shunt sections of a pypowsybl network, and the writing of their positions."""

import re
from typing import Any

import numpy as np
import pandas as pd

from powerforms.errors import some
from powerforms.formats.powsybl import files
from powerforms.formats.powsybl.records import member_of
from powerforms.formats.powsybl.tables import Tables, tables_of
from powerforms.formats.powsybl.two_ports import BASE_MVA, two_ports
from powerforms.network.given import Id
from powerforms.network.regulation import ADMITTANCES, MOST_STEPS, Regulators, ShuntSteps, TapRange, TapSteps

_LEGS = {"": "", "ONE": ":1", "TWO": ":2", "THREE": ":3"}
_FIXED_PSSE_SHUNT = re.compile(r"B\d+-SH.*")
_TRANSFORMERS = ("2_windings_transformers", "3_windings_transformers")


def read_regulators(source: Any, kv: pd.Series) -> Regulators:
    """Return the tap changers and shunts that a plan can move, and the reasons why the others cannot.

    The library computes the branches at each position, with all its transformers moved together.
    """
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
        reasons = _why_taps_are_fixed(source, net, every)
        changers = _movable(every)
        changers = changers[~changers.index.isin(list(reasons))]
        ports = _two_ports_at_each_position(source, net, changers, kv)
        shunts = _shunts(net, source.tables, kv)
        reasons = _why_shunts_are_fixed(net, source.tables, shunts) | reasons
    shunts = {label: shunt for label, shunt in shunts.items() if label not in reasons}
    taps = dict[Id, TapRange | TapSteps]()
    columns = ["tap", "shift", *ADMITTANCES]
    odd = {label for rows in ports.values() for label in rows.near_owner[rows.ideal | rows.padded]}
    for changer in changers.itertuples():
        own = ports[changer.Index][columns].to_numpy(complex)[: changer.high_tap - changer.low_tap + 1].T
        if changer.id in odd or not np.isfinite(own).all():
            reasons[changer.Index] = "one of its windings has no impedance"
        else:
            taps[changer.Index] = TapSteps(int(changer.low_tap), int(changer.tap), own[0].real, own[1].real, own[2:])
    notes = _notes_on_taps(source, every, changers[changers.index.isin(list(taps))])
    return Regulators(taps, shunts, "it has no tap changer with several steps", reasons=reasons, notes=notes)


def _two_ports_at_each_position(
    source: Any, net: Any, changers: pd.DataFrame, kv: pd.Series
) -> dict[Any, pd.DataFrame]:
    """Return, for each winding of the transformers that move, a row for each position from the lowest up.

    All positions are converted in one call, since each call has a large fixed cost and a range may have 200 of them.
    """
    if changers.empty:
        return {}
    stacked: dict[str, list[pd.DataFrame]] = {kind: [] for kind in _TRANSFORMERS}
    for step in range(int(np.max(changers.high_tap - changers.low_tap)) + 1):
        _move(net, changers, np.minimum(changers.low_tap + step, changers.high_tap))
        for kind, table in tables_of(net, _TRANSFORMERS).items():
            stacked[kind].append(table[table.index.isin(changers.id)])
    tables = {kind: source.tables[kind].iloc[:0] for kind in ("lines", "boundary_lines", "tie_lines")}
    tables |= {kind: pd.concat(parts) for kind, parts in stacked.items()}
    return dict(iter(two_ports(tables, kv, source.bays).groupby(level=0, sort=False)))


def _why_taps_are_fixed(source: Any, net: Any, every: pd.DataFrame) -> dict[Id, str]:
    """Return the reasons by branch, and with them those that a PSS/E file gives for its shunts."""
    single = "its tap changer has a single position"
    if net.source_format == "PSS/E" and member_of(source.members) is None:
        single += " as pypowsybl imports it; load the PSS/E file by its path to have the range of its record"
    changers = _movable(every)
    too_fine = changers.index[changers.high_tap - changers.low_tap > MOST_STEPS]
    reasons = dict[Id, str].fromkeys(every.index.difference(changers.index), single)
    return reasons | dict.fromkeys(too_fine, f"it has more than {MOST_STEPS} steps") | source.supplement.why_fixed


def _why_shunts_are_fixed(net: Any, tables: Tables, with_steps: dict[Id, ShuntSteps]) -> dict[Id, str]:
    reasons = dict[Id, str]()
    for label, connected in tables["shunt_compensators"].connected.items():
        if net.source_format == "PSS/E" and _FIXED_PSSE_SHUNT.fullmatch(label):
            reasons[label] = "it is a fixed shunt, which has no steps"
        elif not connected:
            reasons[label] = "it is out of service"
        elif label not in with_steps:
            reasons[label] = "its sections have no susceptance, so it is a load or has no effect"
    return reasons


def _notes_on_taps(source: Any, every: pd.DataFrame, movable: pd.DataFrame) -> tuple[str, ...]:
    notes = []
    with_ratio_steps = every.index[(every.kind == "ratio") & (every.low_tap < every.high_tap)]
    if len(both := movable.index[(movable.kind == "phase") & movable.index.isin(with_ratio_steps)]):
        notes.append(
            f"Where a winding has both, the phase tap changer may move and the ratio tap changer stays: {some(both)}."
        )
    off_load = movable.index[~movable.oltc.astype(bool)]
    if len(off_load) and member_of(source.members) is None:  # a PSS/E file has no such flag
        notes.append(
            "These are off-load tap changers, which move only while their transformer is switched off. A plan does "
            f"not allow for that, and may give them another position in each period or state: {some(off_load)}."
        )
    return tuple(notes)


def _changers(net: Any) -> pd.DataFrame:
    """Return the ratio and phase tap changers, indexed by the id of their branch."""
    columns = ["side", "tap", "low_tap", "high_tap"]
    kinds = [
        getattr(net, f"get_{kind}_tap_changers")(attributes=[*columns, "oltc"]).assign(kind=kind)
        for kind in ("ratio", "phase")
    ]
    found = pd.concat([part.rename_axis("id").reset_index() for part in kinds]).astype(dict.fromkeys(columns[1:], int))
    return found.set_axis([label + _LEGS[side] for label, side in zip(found.id, found.side, strict=True)])


def _movable(changers: pd.DataFrame) -> pd.DataFrame:
    """Return one tap changer with several steps for each branch, preferring the phase tap changer."""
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
        if (own := own[: count + 1]).imag.any():
            # No section at all is the same as the section of 0 Mvar, which stands between reactors and capacitors.
            lowest = int(count > 1 and own[1] != 0 and (own[2:] == 0).any())
            misfit = abs(own[lowest:] - complex(shunt.g, shunt.b))
            alike = lowest + np.flatnonzero(misfit == misfit.min())
            present, bus = int(alike[abs(alike - counts.section_count[shunt.Index]).argmin()]), shunt.bus_breaker_bus_id
            found[shunt.Index] = ShuntSteps(bus, lowest, present, own[lowest:] * kv[bus] ** 2 / BASE_MVA)
    return found


def set_positions(net: Any, taps: pd.DataFrame, shunts: pd.DataFrame) -> None:
    """Write a result's tap positions and shunt steps into the network."""
    if len(taps):
        _move(net, _movable(_changers(net)).loc[taps.index], taps.position)
    if len(shunts):
        net.update_shunt_compensators(id=shunts.index.tolist(), section_count=shunts.step.astype(int).tolist())
