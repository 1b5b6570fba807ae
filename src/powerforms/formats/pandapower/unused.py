"""Notes on data that a pandapower net states, that could bear on a result, and that is not used."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import some
from powerforms.formats.pandapower.characteristics import TRANSFORMERS, tabulated
from powerforms.formats.pandapower.columns import lenient_numbers, marked
from powerforms.formats.pandapower.internals import FLEXIBLE
from powerforms.network.caveats import Caveat, Topic

_Masks = dict[str, Array]  # by table, the elements that a note concerns
_CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal")  # those that pandapower models without a table


def notes_on_unused(net: Any) -> list[str]:
    """Return the notes that concern every study."""
    return [f"{text}: {some(ids)}." for text, masks in _unused(net) if (ids := _named(net, masks))]


def caveats_on_unused(net: Any) -> tuple[Caveat, ...]:
    """Return the notes that concern only some studies."""
    found = ((topic, text, _named(net, masks)) for topic, text, masks in _unused_by_topic(net))
    return tuple(Caveat(topic, f"{text}: {some(ids)}.") for topic, text, ids in found if ids)


def _unused(net: Any) -> Iterator[tuple[str, _Masks]]:
    between_buses = net.switch.et.to_numpy() == "b"
    yield (
        "The rated current in_ka of a switch is a limit only where the switch joins two buses without an impedance "
        "and is named in switchable or closable. Otherwise it is not checked for",
        {"switch": lenient_numbers(net, "switch", "in_ka") > 0},
    )
    yield (
        "As in runpp, z_ohm counts only for a switch between two buses, and not for",
        {"switch": ~between_buses & (lenient_numbers(net, "switch", "z_ohm") > 0)},
    )
    yield (
        "As in runopp, a DC line can carry any power from zero up, so min_p_mw is not a limit for",
        {"dcline": lenient_numbers(net, "dcline", "min_p_mw") != 0},
    )
    yield (
        "As in runopp, sn_mva does not limit apparent power, although the other limits allow more for",
        {table: _may_exceed_rating(net, table) for table in ("gen", *FLEXIBLE)},
    )
    prices = [lenient_numbers(net, "poly_cost", f"redispatch_{way}_eur_per_mw") for way in ("up", "down")]
    yield (
        "The prices redispatch_up_eur_per_mw and redispatch_down_eur_per_mw are not used in any objective",
        {"poly_cost": np.any(prices, axis=0)},
    )
    yield (
        "As in runpp, a tap without a side, or without a tap_changer_type or a table, stands at neutral whatever its "
        "position says",
        {table: _has_idle_tap(net, table, "tap") | _has_idle_tap(net, table, "tap2") for table in TRANSFORMERS},
    )
    yield (
        "As in runpp, a tap stands at neutral whatever its position says if it lacks tap_neutral or tap_step_percent, "
        "or lies at the star point and lacks tap_step_degree",
        {table: _lacks_a_number(net, table, "tap") | _lacks_a_number(net, table, "tap2") for table in TRANSFORMERS},
    )
    yield (
        "As in runpp, tap_dependent_impedance is not followed in a table that has the column tap_dependency_table",
        {
            table: marked(net[table], "tap_dependent_impedance") & ~tabulated(net, table)
            for table in TRANSFORMERS
            if "tap_dependency_table" in net[table]
        },
    )


def _unused_by_topic(net: Any) -> Iterator[tuple[Topic, str, _Masks]]:
    yield (
        "taps",
        "The second tap changer, tap2_pos, stays where it is for",
        {"trafo": lenient_numbers(net, "trafo", "tap2_min") < lenient_numbers(net, "trafo", "tap2_max")},
    )
    dispatched = marked(net.storage, "controllable")
    efficiency = lenient_numbers(net, "storage", "efficiency_percent")
    yield (
        "periods",
        "The losses of storage come from the columns charge_efficiency and discharge_efficiency. "
        "efficiency_percent is not read for",
        {"storage": dispatched & ~np.isin(efficiency, (0, 1, 100))},
    )
    yield (
        "periods",
        "Storage does not discharge by itself, despite the self-discharge_percent_per_day of",
        {"storage": dispatched & (lenient_numbers(net, "storage", "self-discharge_percent_per_day") != 0)},
    )
    yield (
        "periods",
        "A load factor scales the constant power of a ward, and not its impedance, pz_mw and qz_mvar",
        {
            table: (lenient_numbers(net, table, "pz_mw") != 0) | (lenient_numbers(net, table, "qz_mvar") != 0)
            for table in ("ward", "xward")
        },
    )
    yield (
        "periods",
        "In every period, the cost of an element that is not controllable is that of the power in the net's table",
        {table: _has_cost(net, table) & ~marked(net[table], "controllable") for table in FLEXIBLE},
    )


def _may_exceed_rating(net: Any, table: str) -> Array:
    rating = lenient_numbers(net, table, "sn_mva")
    if not rating.any():
        return rating > 0
    active, reactive = (
        np.maximum(
            abs(lenient_numbers(net, table, f"min_{power}", np.inf)),
            abs(lenient_numbers(net, table, f"max_{power}", np.inf)),
        )
        for power in ("p_mw", "q_mvar")
    )
    dispatched = marked(net[table], "controllable", table == "gen")
    return dispatched & (rating > 0) & (np.hypot(active, reactive) > rating * (1 + 1e-9))


def _has_idle_tap(net: Any, table: str, tap: str) -> Array:
    """Return a mask of the transformers whose tap is off neutral, although pandapower does not apply it."""
    elements = net[table]
    moved = abs(lenient_numbers(net, table, f"{tap}_pos", np.nan) - lenient_numbers(net, table, f"{tap}_neutral")) > 0
    if not moved.any() or f"{tap}_changer_type" not in elements:  # without that column, older rules apply
        return np.zeros(len(elements), bool)
    modelled = elements[f"{tap}_changer_type"].isin(_CHANGER_TYPES).to_numpy(bool)
    if tap == "tap":
        modelled = modelled | tabulated(net, table)
    sides = ("hv", "mv", "lv") if table == "trafo3w" else ("hv", "lv")
    has_side = elements.get(f"{tap}_side", pd.Series(None, elements.index)).isin(sides).to_numpy(bool)
    return moved & ~(modelled & has_side)


def _lacks_a_number(net: Any, table: str, tap: str) -> Array:
    """Return a mask of the transformers whose tap is off neutral, and whose voltage step pandapower finds to be NaN."""
    elements = net[table]
    if f"{tap}_changer_type" not in elements:
        return np.zeros(len(elements), bool)
    neutral, percent, degree = (
        lenient_numbers(net, table, f"{tap}_{name}", np.nan) for name in ("neutral", "step_percent", "step_degree")
    )
    moved = abs(lenient_numbers(net, table, f"{tap}_pos", np.nan) - np.nan_to_num(neutral)) > 0
    by_formula = elements[f"{tap}_changer_type"].isin(("Ratio", "Symmetrical")).to_numpy(bool)
    if tap == "tap":
        by_formula = by_formula & ~tabulated(net, table)
    lacking = np.isnan(neutral + percent) | (marked(elements, "tap_at_star_point") & np.isnan(degree))
    return moved & by_formula & lacking


def _has_cost(net: Any, table: str) -> Array:
    priced = [costs.element.to_numpy()[costs.et.to_numpy() == table] for costs in (net.poly_cost, net.pwl_cost)]
    return np.isin(net[table].index.to_numpy(), np.concatenate(priced))


def _named(net: Any, masks: _Masks) -> list[str]:
    """Return the ids of the marked elements that are in service."""
    return [
        f"{table}:{index}"
        for table, mask in masks.items()
        if mask.any()
        for index in net[table].index[mask & marked(net[table], "in_service", True)]
    ]
