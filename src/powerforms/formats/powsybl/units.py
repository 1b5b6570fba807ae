"""What injects power in a pypowsybl network: generators, batteries, compensators, converters and fixed loads."""

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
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
    "regulates_flow",
    "target_p",
    "target_q",
    "target_v",
    "min_p",
    "max_p",
    "min_q",
    "max_q",
]
_UNLIMITED = 1e10
GENERATING = "generators", "batteries"
_NO_POWER, _USUAL_DROOP, _PLAUSIBLE_MW = 1e-4, 4.0, 10_000.0  # as in the library's load flow
_IDLE_MW = 2 * _NO_POWER  # the target of a running unit that a plan leaves at 0 MW
_SOLVER_SLACK_MW = 1e-3  # how far outside a limit a verified plan may be


def units_of(tables: Tables, least_kv: pd.Series) -> pd.DataFrame:
    """Return all elements that have a setpoint, in MW and Mvar injected. `least_kv` is each node's lowest voltage."""
    static, boundary = tables["static_var_compensators"], tables["generation"]
    static = static[static.regulating.astype(bool) & ~static.index.isin(automata(tables).query("standby").index)]
    squared = static.bus_breaker_bus_id.map(least_kv) ** 2
    converted = converter_powers(tables).reindex(tables["vsc_converter_stations"].index, fill_value=0.0)
    lines = tables["boundary_lines"].loc[boundary.index]
    boundary = boundary[boundary.voltage_regulator_on.astype(bool) & ~lines.paired.astype(bool)]
    parts = {
        "generators": tables["generators"],
        "batteries": _batteries(tables),
        "static_var_compensators": _at_fixed_power(static, 0.0).assign(
            min_q=static.b_min * squared,
            max_q=static.b_max * squared,
            target_q=-static.target_q,
        ),
        "vsc_converter_stations": _at_fixed_power(tables["vsc_converter_stations"], converted),
        "boundary_lines_generation": _at_fixed_power(boundary, boundary.target_p).assign(
            bus_breaker_bus_id=boundary.index,
            regulated_bus_breaker_bus_id=boundary.index,
            connected=True,
            regulates_flow=False,
        ),
    }
    frames = [
        part.drop(columns="regulating", errors="ignore")
        .rename(columns=_NAMES)
        .assign(kind=kind)
        .reindex(columns=_COLUMNS)
        for kind, part in parts.items()
        if len(part) or kind == "generators"
    ]
    units = pd.concat([frame.astype({"regulated": object}) for frame in frames if len(frame)] or frames[:1])
    for side, sign in (("min", -1), ("max", 1)):
        for column in (f"{side}_p", f"{side}_q"):
            units[column] = units[column].astype(float).where(units[column].abs() < _UNLIMITED, sign * np.inf)
    return units.astype({"connected": bool, "regulating": bool, "regulates_flow": bool})


def _batteries(tables: Tables) -> pd.DataFrame:
    """Add the regulated bus, which the library does not show. It is empty where that is at an end of a branch."""
    batteries = tables["batteries"]
    buses = pd.concat(
        [table.bus_breaker_bus_id for table in tables.values() if "bus_breaker_bus_id" in table]
    ).to_dict()
    regulated = [
        buses.get(element, "") if isinstance(element, str) and element else own
        for element, own in zip(batteries.regulated_element_id, batteries.bus_breaker_bus_id, strict=True)
    ]
    return batteries.assign(regulated_bus_breaker_bus_id=pd.Series(regulated, batteries.index, object))


def automata(tables: Tables) -> pd.DataFrame:
    """Return the compensators whose standby automaton the load flow heeds: those that regulate voltage."""
    static = tables["static_var_compensators"]
    static = static[static.voltage_regulator_on.astype(bool) & static.connected.astype(bool)]
    static = static.join(tables["standbyAutomaton"], how="inner")
    return static.assign(standby=static.standby.astype(bool))


def fixed_admittances(tables: Tables) -> pd.Series:
    """Return the admittances of the shunts and of the fixed parts of compensators, in siemens and by node."""
    shunts, static = tables["shunt_compensators"].query("connected"), automata(tables)
    values = np.r_[shunts.g + 1j * shunts.b, 1j * static.b0].astype(complex)
    return pd.Series(values, np.r_[shunts.bus_breaker_bus_id, static.bus_breaker_bus_id])


def not_started(tables: Tables) -> pd.Index:
    """Return the units that are set to 0 MW and have a minimum above that. They hold no voltage in the load flow."""
    generators = tables["generators"]
    exempt = generators.condenser.astype(bool) | generators.fictitious.astype(bool)
    units = pd.concat(
        [
            table.query("connected")[["target_p", "min_p"]].astype(float)
            for table in (generators[~exempt], tables["batteries"])
        ]
    )
    return units.index[(units.target_p.abs() < _NO_POWER) & (units.min_p > _NO_POWER)]


def slack_weights(tables: Tables, units: pd.DataFrame) -> pd.Series:
    """Return each unit's weight in the load flow's distributed slack, which is its maximum power over its droop.

    The result is empty if the weights follow the maximum power alone.
    """
    control = tables["activePowerControl"].reindex(units.index)
    implausible = units.kind.isin(GENERATING) & (units.max_p > _PLAUSIBLE_MW)
    if control.participate.isna().all() and not implausible.any():
        return pd.Series(dtype=float)
    droop = control.droop.astype(float).fillna(_USUAL_DROOP)
    taking = units.kind.isin(GENERATING) & control.participate.ne(False) & (droop > 0)
    taking &= (units.max_p > units.min_p) & (units.max_p > 0) & (units.max_p <= _PLAUSIBLE_MW)
    return (units.max_p * _USUAL_DROOP / droop).where(taking, 0.0)


def unloaded(tables: Tables, units: pd.DataFrame) -> pd.Index:
    """Return the units that the load flow leaves out of its distributed slack because of their present target.

    These are the units at 0 MW, and those outside their limits or the limits of their active power control.
    """
    control, target = tables["activePowerControl"].reindex(units.index), units.target_p.astype(float)
    least = control.min_target_p.astype(float).fillna(units.min_p)
    most = control.max_target_p.astype(float).fillna(units.max_p)
    return units.index[units.kind.isin(GENERATING) & ((target.abs() < _NO_POWER) | (target < least) | (target > most))]


def sharing_targets(units: pd.DataFrame, planned: Array, running: Array) -> Array:
    """Return targets in MW, close to the planned powers, at which each running unit shares the load flow's slack.

    A solver may leave a unit just outside a limit, or at 0 MW, and the load flow would skip it for either reason.
    """
    least, most = units.min_p.to_numpy(float), units.max_p.to_numpy(float)
    within = planned.clip(least, most)
    target = np.where(abs(within - planned) < _SOLVER_SLACK_MW, within, planned)
    idle = (abs(target) < _IDLE_MW) & (least < _IDLE_MW) & (most > _IDLE_MW)
    generating = units.kind.isin(GENERATING).to_numpy()
    return np.select(
        [~generating, ~running & (abs(planned) < _SOLVER_SLACK_MW), idle], [planned, 0.0, _IDLE_MW], target
    )


def _at_fixed_power(table: pd.DataFrame, power: object) -> pd.DataFrame:
    return table.assign(target_p=power, min_p=power, max_p=power)


def converter_powers(tables: Tables) -> pd.Series:
    """Return the MW that each converter injects, with its HVDC line at its setpoint."""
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


def lcc_draws(tables: Tables, stations: pd.DataFrame) -> pd.Series:
    """Return the complex MVA that each of these line-commutated converters draws."""
    p = -converter_powers(tables).reindex(stations.index, fill_value=0.0)
    return p + 1j * abs(p * np.tan(np.arccos(stations.power_factor.astype(float))))


def fixed_draws(tables: Tables) -> pd.Series:
    """Return the complex MVA that is drawn whatever the dispatch, by node. A node may occur several times."""
    loads, stations, lines = (
        tables[kind][tables[kind].connected.astype(bool)]
        for kind in ("loads", "lcc_converter_stations", "boundary_lines")
    )
    lines, buses = lines[~lines.paired.astype(bool)], tables["bus_breaker_view_buses"]
    made = tables["generation"][~tables["generation"].voltage_regulator_on.astype(bool)].reindex(lines.index)
    parts = [
        (loads.bus_breaker_bus_id, loads.p0 + 1j * loads.q0),
        (stations.bus_breaker_bus_id, lcc_draws(tables, stations)),
        (lines.index, lines.p0 + 1j * lines.q0 - np.nan_to_num((made.target_p + 1j * made.target_q).to_numpy(complex))),
        (buses.index, buses.fictitious_p0.fillna(0) + 1j * buses.fictitious_q0.fillna(0)),
    ]
    return pd.Series(
        np.concatenate([power for _, power in parts]).astype(complex), np.concatenate([nodes for nodes, _ in parts])
    )


def keep_to_curves(tables: Tables, units: pd.DataFrame) -> list[str]:
    """End each unit's active range where its capability curve ends, and return the units whose range has changed.

    This applies only to a curve that narrows towards its end, and so says nothing of what lies beyond.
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


def capability_curves(tables: Tables, units: pd.DataFrame, base: float) -> tuple[list[Row], list[str]]:
    """Return a linear row for each segment of the capability curves, and the units whose curve is not convex.

    The rows cover each unit's active range, and the unit's reactive range is set in `units`. A curve that is not convex
    is cut down to a convex region.
    """
    rows: list[Row] = []
    dented = []
    place = {label: at for at, label in enumerate(units.index)}
    for label, points in tables["curves"].groupby(level=0):
        if label not in place:
            continue
        at, points, limits = place[label], points.sort_values("p"), units.loc[label, ["min_p", "max_p"]].to_numpy(float)
        p = np.unique(
            np.r_[points.p, np.nan_to_num(limits, posinf=points.p.max() + 1, neginf=points.p.min() - 1)].clip(*limits)
        )
        sides = {sign: sign * np.interp(p, points.p, points[side]) for sign, side in ((-1, "min_q"), (1, "max_q"))}
        for sign, side in ((-1, "min_q"), (1, "max_q")):
            if (np.diff(np.diff(sides[sign]) / np.diff(p)) > 1e-6).any():
                sides[sign] = _concave_below(p, sides[sign], units.target_p[label])
                dented.append(label)
            q = sign * sides[sign]
            slope = np.diff(q) / np.diff(p)
            units.loc[label, side] = sign * sides[sign].max()
            for k in np.flatnonzero(slope):
                terms = {at: -sign * slope[k], len(units) + at: sign}
                rows.append((f"capability curve of {label}", terms, -np.inf, sign * (q[k] - slope[k] * p[k]) / base))
        if (sides[1] + sides[-1] < -1e-6).all():
            raise InputError(f"{label}: its curve of reactive limits leaves no convex region")
    return rows, list(dict.fromkeys(dented))


def _concave_below(p: Array, q: Array, setpoint: float) -> Array:
    """Return the values of a concave curve that stays at or below q, and equals q on the segment of the setpoint."""
    slope = np.diff(q) / np.diff(p)
    own = int(np.clip(np.searchsorted(p, setpoint) - 1, 0, len(slope) - 1))
    line = q.copy()
    rise = fall = slope[own]
    for k in range(own + 2, len(p)):
        fall = min(fall, (q[k] - line[k - 1]) / (p[k] - p[k - 1]))
        line[k] = line[k - 1] + fall * (p[k] - p[k - 1])
    for k in range(own - 1, -1, -1):
        rise = max(rise, (line[k + 1] - q[k]) / (p[k + 1] - p[k]))
        line[k] = line[k + 1] - rise * (p[k + 1] - p[k])
    return line
