"""Lines, transformers and boundary lines as two-ports in per unit, as pypowsybl's load flow models them."""

import numpy as np
import pandas as pd

from powerforms.errors import InputError, some
from powerforms.formats.powsybl.bays import Bays
from powerforms.formats.powsybl.tables import Tables

BASE_MVA = 100.0
_NO_IMPEDANCE = 1e-8  # per unit; the library's own threshold
_SMALL_IMPEDANCE = 1e-5j


def inner_nodes(tables: Tables, kv: pd.Series) -> pd.Series:
    """Return the nominal voltage of each star point and each far end of a boundary line, by the element's id."""
    lines = tables["boundary_lines"]
    lines = lines[~lines.paired.astype(bool)]
    three = tables["3_windings_transformers"]
    stars = three.rated_u0.astype(float)
    # Behind a leg without impedance, the star point takes the base that leaves that leg no ratio.
    for leg in _legs(three):
        behind = three[f"bus_breaker_bus{leg}_id"].map(kv) * three[f"rho{leg}"]
        stars = stars.mask(_is_ideal(three, leg) & (abs(behind / three.rated_u0 - 1) > 1e-9), behind)
    return pd.concat([stars, lines.bus_breaker_bus_id.map(kv).fillna(1.0)]).astype(float)


def _legs(three: pd.DataFrame) -> dict[str, str]:
    """Return the side of each leg by its number, or nothing if there is no three-winding transformer."""
    return {"1": "ONE", "2": "TWO", "3": "THREE"} if len(three) else {}


def _is_ideal(three: pd.DataFrame, leg: str) -> pd.Series:
    return _winding(three, leg)[0].abs() * BASE_MVA / three.rated_u0**2 < _NO_IMPEDANCE


def two_ports(tables: Tables, kv: pd.Series, bays: Bays) -> pd.DataFrame:
    """Return all branches as two-ports in per unit, by id.

    `near` and `far` are nodes, and `owner` and `side` say where the limits of each end are stored.
    """
    lines, two, three, halves = (
        tables[kind] for kind in ("lines", "2_windings_transformers", "3_windings_transformers", "boundary_lines")
    )
    parts = [
        _frame(lines, lines.r + 1j * lines.x, lines.g1 + 1j * lines.b1, lines.g2 + 1j * lines.b2, **_ends(lines)),
        _frame(two, *_winding(two, ""), **_ends(two)),
    ]
    turn = pd.Series(0.0, three.index)  # of the star point, so that a leg without impedance has no shift either
    for leg in _legs(three):
        turn = turn.mask(_is_ideal(three, leg), _winding(three, leg)[4])
    for leg, side in _legs(three).items():
        ends = {"near": three[f"bus_breaker_bus{leg}_id"], "far": three.index, "near_on": three[f"connected{leg}"]}
        part = _frame(three, *_winding(three, leg), **ends, near_side=side, far_side="", switchable=False)
        part["alpha"] -= turn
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
    ports = pd.concat([part for part in parts if len(part)] or parts[:1])
    for end, number in (("near", "1"), ("far", "2")):  # an open bay counts as at the bus that it would join
        behind = {label: bus for (label, at), bus in bays.behind_breaker.items() if at in (number, "")}
        joined = ports[f"{end}_owner"].map(behind)
        ports[end] = ports[end].mask(joined.notna() & ports.switchable.astype(bool), joined)
    return _per_unit(ports, kv)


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
    """Return a table of two-ports in physical units.

    Each is an ideal transformer of ratio rho exp(j alpha) at the near end, followed by a π of z, y_near and y_far.
    """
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
    if len(odd := ports.index[on & ~np.isfinite(z + y_near + y_far + tap + shift)]):
        raise InputError(f"{some(odd)}: a parameter is not a number")
    padded = ideal & (abs(tap * np.exp(1j * shift) - 1) > 1e-9)
    z, ideal = np.where(padded, _SMALL_IMPEDANCE, z), ideal & ~padded
    series = 1 / np.where(ideal, _NO_IMPEDANCE, z)
    ports = ports.assign(
        near_kv=near,
        far_kv=far,
        tap=tap,
        shift=shift,
        ideal=ideal,
        padded=padded,
        known=known,
        y_near=y_near,
        y_far=y_far,
    )
    return ports.assign(
        y_ff=(series + y_near) / tap**2,
        y_ft=-series / tap * np.exp(1j * shift),
        y_tf=-series / tap * np.exp(-1j * shift),
        y_tt=series + y_far,
    )
