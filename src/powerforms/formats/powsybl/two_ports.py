"""Lines, transformers and boundary lines as two-ports in per unit, as pypowsybl's load flow models them."""

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.formats.powsybl.tables import Tables

BASE_MVA = 100.0
_NO_IMPEDANCE = 1e-8  # per unit; the library's own threshold
_UNLIMITED = 1e300


def inner_nodes(tables: Tables, kv: pd.Series) -> pd.Series:
    """The nominal voltage of each star point and each far end of a boundary line, by the element's id."""
    lines = tables["boundary_lines"]
    lines = lines[~lines.paired.astype(bool)]
    return pd.concat([tables["3_windings_transformers"].rated_u0, lines.bus_breaker_bus_id.map(kv).fillna(1.0)]).astype(
        float
    )


def two_ports(tables: Tables, kv: pd.Series) -> pd.DataFrame:
    """By id. `near` and `far` are nodes, and `owner` and `side` say where each end's limits stand."""
    lines, two, three, halves = (
        tables[kind] for kind in ("lines", "2_windings_transformers", "3_windings_transformers", "boundary_lines")
    )
    parts = [
        _frame(lines, lines.r + 1j * lines.x, lines.g1 + 1j * lines.b1, lines.g2 + 1j * lines.b2, **_ends(lines)),
        _frame(two, *_winding(two, ""), **_ends(two)),
    ]
    for leg, side in zip("123", ("ONE", "TWO", "THREE"), strict=True):
        ends = {"near": three[f"bus_breaker_bus{leg}_id"], "far": three.index, "near_on": three[f"connected{leg}"]}
        part = _frame(three, *_winding(three, leg), **ends, near_side=side, far_side="", switchable=False)
        parts.append(part.set_axis(three.index + f":{leg}"))
    alone = halves[~halves.paired.astype(bool)]
    ends = {"near": alone.bus_breaker_bus_id, "far": alone.index, "near_on": alone.connected}
    parts.append(
        _frame(
            alone,
            alone.r + 1j * alone.x,
            alone.g + 1j * alone.b,
            0,
            **ends,
            near_side="NONE",
            far_side="",
            switchable=False,
        )
    )
    ties = tables["tie_lines"]
    first, second = (halves.loc[ties[f"boundary_line{end}_id"]] for end in "12")
    ends = {
        "near": first.bus_breaker_bus_id,
        "far": second.bus_breaker_bus_id,
        "near_on": first.connected,
        "far_on": second.connected,
    }
    owners = {"near_owner": first.index, "far_owner": second.index, "near_side": "NONE", "far_side": "NONE"}
    impedance = sum((half.r + 1j * half.x).to_numpy() for half in (first, second))
    parts.append(_frame(ties, impedance, first.g + 1j * first.b, second.g + 1j * second.b, **ends, **owners))
    return _per_unit(pd.concat([part for part in parts if len(part)] or parts[:1]), kv)


def _ends(table: pd.DataFrame) -> dict[str, pd.Series]:
    return {
        "near": table.bus_breaker_bus1_id,
        "far": table.bus_breaker_bus2_id,
        "near_on": table.connected1,
        "far_on": table.connected2,
    }


def _winding(table: pd.DataFrame, leg: str) -> tuple:
    r, x, g, b = (table[f"{name}{leg}_at_current_tap"] for name in "rxgb")
    return r + 1j * x, g + 1j * b, 0, table[f"rho{leg}"], np.radians(table[f"alpha{leg}"].astype(float))


def _frame(
    table: pd.DataFrame,
    z: object,
    y_near: object,
    y_far: object,
    rho: object = 1.0,
    alpha: object = 0.0,
    **more: object,
) -> pd.DataFrame:
    """An ideal transformer of ratio rho exp(j alpha) at the near end, and behind it a π of z, y_near and y_far."""
    columns = {
        "name": table["name"],
        "z": z,
        "y_near": y_near,
        "y_far": y_far,
        "rho": rho,
        "alpha": alpha,
        "far_on": True,
    }
    columns |= {
        "near_owner": table.index,
        "far_owner": table.index,
        "near_side": "ONE",
        "far_side": "TWO",
        "switchable": True,
    }
    return pd.DataFrame(
        {key: np.broadcast_to(np.asarray(value), len(table)) for key, value in (columns | more).items()}, table.index
    )


def _per_unit(ports: pd.DataFrame, kv: pd.Series) -> pd.DataFrame:
    near, far = (ports[end].map(kv).to_numpy(float) for end in ("near", "far"))
    known = np.isfinite(near + far)  # an end that nothing could connect has no bus
    near, far = np.where(np.isnan(near), far / ports.rho, near), np.where(np.isnan(far), near * ports.rho, far)
    z, y_near, y_far = (
        ports[key].to_numpy(complex) * (far**2 / BASE_MVA) ** power
        for key, power in (("z", -1), ("y_near", 1), ("y_far", 1))
    )
    tap, shift, ideal = far / near / ports.rho.to_numpy(float), -ports.alpha.to_numpy(float), abs(z) < _NO_IMPEDANCE
    on = (ports.near_on & ports.far_on).to_numpy(bool)
    if len(
        odd := ports.index[
            on & (~np.isfinite(z + y_near + y_far + tap + shift) | (ideal & (abs(tap * np.exp(1j * shift) - 1) > 1e-9)))
        ]
    ):
        raise InputError(f"{some(odd)}: a parameter is not a number, or the branch transforms and has no impedance")
    series = 1 / np.where(ideal, _NO_IMPEDANCE, z)
    ports = ports.assign(
        near_kv=near, far_kv=far, tap=tap, shift=shift, ideal=ideal, known=known, y_near=y_near, y_far=y_far
    )
    return ports.assign(
        y_ff=(series + y_near) / tap**2,
        y_ft=-series / tap * np.exp(1j * shift),
        y_tf=-series / tap * np.exp(-1j * shift),
        y_tt=series + y_far,
    )


def ratings(tables: Tables, ports: pd.DataFrame) -> tuple[Array, Array, Array]:
    """Permanent and temporary ratings at the [near, far] ends, NaN where there is none, and where they limit current.

    The temporary one is that which may last longest.
    """
    limits = tables["limits"]
    limits = limits[(limits.value > 0) & (limits.value < _UNLIMITED)].sort_values("acceptable_duration")
    found = np.full((2, 2, 2, len(ports)), np.nan)  # by kind, duration and end
    for (kind, temporary), rows in limits.groupby([limits.type == "CURRENT", limits.acceptable_duration >= 0]):
        values = dict(zip(zip(rows.element_id, rows.side, strict=True), rows.value, strict=True))
        for at, end in enumerate(("near", "far")):
            value = np.array(
                [values.get(key, np.nan) for key in zip(ports[f"{end}_owner"], ports[f"{end}_side"], strict=True)]
            )
            found[int(kind), int(temporary), at] = (
                value * (np.sqrt(3) * ports[f"{end}_kv"] / 1000 if kind else 1) / BASE_MVA
            )
    power, current = np.isfinite(found).any(axis=(1, 2))
    if (power & current).any():
        raise InputError(
            f"{some(ports.index[power & current])}: limits on both current and apparent power are not modelled"
        )
    permanent, temporary = np.fmin(*found)
    return permanent, temporary, current
