"""What injects power in a pypowsybl network: generators, batteries, compensators, converters and fixed loads."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from powerforms.errors import InputError
from powerforms.formats.powsybl.tables import Tables

Row = tuple[str, dict[int, float], float, float]

_NAMES = {
    "bus_breaker_bus_id": "node",
    "regulated_bus_breaker_bus_id": "regulated",
    "voltage_regulator_on": "regulating",
}
_COLUMNS = [
    "kind",
    "node",
    "connected",
    "regulated",
    "regulating",
    "target_p",
    "target_q",
    "target_v",
    "min_p",
    "max_p",
    "min_q",
    "max_q",
]
_UNLIMITED = 1e10


def units_of(tables: Tables, least_kv: pd.Series) -> pd.DataFrame:
    """All that has something to set, in MW and Mvar injected. `least_kv` is each node's lowest voltage."""
    static, boundary = tables["static_var_compensators"], tables["generation"]
    static = static[static.regulating.astype(bool)]
    squared = static.bus_breaker_bus_id.map(least_kv) ** 2
    converted = converter_powers(tables).reindex(tables["vsc_converter_stations"].index, fill_value=0.0)
    lines = tables["boundary_lines"].loc[boundary.index]
    boundary = boundary[boundary.voltage_regulator_on.astype(bool) & ~lines.paired.astype(bool)]
    parts = {
        "generators": tables["generators"],
        "batteries": tables["batteries"].assign(voltage_regulator_on=False),
        "static_var_compensators": _at_fixed_power(static.drop(columns="regulating"), 0.0).assign(
            min_q=static.b_min * squared,
            max_q=static.b_max * squared,
            target_q=-static.target_q,
            voltage_regulator_on=static.regulation_mode == "VOLTAGE",
        ),
        "vsc_converter_stations": _at_fixed_power(tables["vsc_converter_stations"], converted),
        "boundary_lines_generation": _at_fixed_power(boundary, boundary.target_p).assign(
            bus_breaker_bus_id=boundary.index, regulated_bus_breaker_bus_id=boundary.index, connected=True
        ),
    }
    frames = [part.rename(columns=_NAMES).assign(kind=kind).reindex(columns=_COLUMNS) for kind, part in parts.items()]
    units = pd.concat([frame.astype({"regulated": object}) for frame in frames if len(frame)] or frames[:1])
    for side, sign in (("min", -1), ("max", 1)):
        for column in (f"{side}_p", f"{side}_q"):
            units[column] = units[column].astype(float).where(units[column].abs() < _UNLIMITED, sign * np.inf)
    return units.astype({"connected": bool, "regulating": bool})


def _at_fixed_power(table: pd.DataFrame, power: object) -> pd.DataFrame:
    return table.assign(target_p=power, min_p=power, max_p=power)


def converter_powers(tables: Tables) -> pd.Series:
    """The MW that each converter injects, with its HVDC line at its setpoint."""
    kept = (
        1 - pd.concat([tables[f"{kind}_converter_stations"].loss_factor.astype(float) for kind in ("vsc", "lcc")]) / 100
    )
    powers: dict[str, float] = {}
    for line in tables["hvdc_lines"].itertuples():
        if line.connected1 and line.connected2:
            stations = line.converter_station1_id, line.converter_station2_id
            sender, receiver = stations if "1_RECTIFIER" in line.converters_mode else stations[::-1]
            direct = line.target_p * kept[sender]
            powers |= {
                sender: -line.target_p,
                receiver: (direct - line.r * (direct / line.nominal_v) ** 2) * kept[receiver],
            }
    return pd.Series(powers, dtype=float)


def fixed_draws(tables: Tables) -> pd.Series:
    """The complex MVA that is drawn whatever the dispatch, by node. A node may stand several times."""
    loads, stations, lines = (
        tables[kind][tables[kind].connected.astype(bool)]
        for kind in ("loads", "lcc_converter_stations", "boundary_lines")
    )
    lines, buses = lines[~lines.paired.astype(bool)], tables["bus_breaker_view_buses"]
    p = -converter_powers(tables).reindex(stations.index, fill_value=0.0)
    made = tables["generation"][~tables["generation"].voltage_regulator_on.astype(bool)].reindex(lines.index)
    parts = [
        (loads.bus_breaker_bus_id, loads.p0 + 1j * loads.q0),
        (stations.bus_breaker_bus_id, p + 1j * p.abs() * np.tan(np.arccos(stations.power_factor.astype(float)))),
        (lines.index, lines.p0 + 1j * lines.q0 - np.nan_to_num((made.target_p + 1j * made.target_q).to_numpy(complex))),
        (buses.index, buses.fictitious_p0.fillna(0) + 1j * buses.fictitious_q0.fillna(0)),
    ]
    return pd.Series(
        np.concatenate([power for _, power in parts]).astype(complex), np.concatenate([nodes for nodes, _ in parts])
    )


def keep_to_curves(tables: Tables, units: pd.DataFrame) -> list[str]:
    """A curve that narrows towards its end says nothing of what lies beyond, so the unit's active range ends there.

    Returns the units whose range has changed.
    """
    changed = []
    for label, points in tables["curves"].groupby(level=0):
        points = points.sort_values("p")
        if label not in units.index or len(points) < 2:
            continue
        for column, end, next_to in (("min_p", 0, 1), ("max_p", -1, -2)):
            last, inner = points.iloc[end], points.iloc[next_to]
            narrows = last.max_q < inner.max_q or last.min_q > inner.min_q
            if narrows and units.min_p[label] < last.p < units.max_p[label]:
                units.loc[label, column] = last.p
                changed.append(label)
    return list(dict.fromkeys(changed))


def capability_curves(tables: Tables, units: pd.DataFrame, base: float) -> Iterator[Row]:
    """A row for each segment of a curve of reactive limits, between the unit's active limits. Also sets its range."""
    place = {label: at for at, label in enumerate(units.index)}
    for label, points in tables["curves"].groupby(level=0):
        if label not in place:
            continue
        at, points, limits = place[label], points.sort_values("p"), units.loc[label, ["min_p", "max_p"]].to_numpy(float)
        p = np.unique(
            np.r_[points.p, np.nan_to_num(limits, posinf=points.p.max() + 1, neginf=points.p.min() - 1)].clip(*limits)
        )
        for side, sign in (("min_q", -1), ("max_q", 1)):
            q = np.interp(p, points.p, points[side])
            slope = np.diff(q) / np.diff(p)
            if (sign * np.diff(slope) > 1e-6).any():
                raise InputError(
                    f"{label}: its curve of reactive limits does not enclose a convex region, which is not modelled"
                )
            units.loc[label, side] = sign * (sign * q).max()
            for k in np.flatnonzero(slope):
                yield (
                    f"capability curve of {label}",
                    {at: -sign * slope[k], len(units) + at: sign},
                    -np.inf,
                    sign * (q[k] - slope[k] * p[k]) / base,
                )
