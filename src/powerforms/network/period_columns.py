"""What the columns of a table of periods mean in a network."""

import re
from collections import defaultdict

import attrs
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.network.data import Network
from powerforms.network.given import Id
from powerforms.network.naming import Directory, Element, units_of
from powerforms.network.periods import Periods, drawn_by, loads_of, sign_of

_ALL_LOADS = re.compile(r"(?:loads?|demand)?[ _.:-]*(?:factors?|scaling|scale)|loads?", re.IGNORECASE)
_QUANTITIES = {
    "max_p_mw": r"max[ _]?p(?:[ _]mw)?|p[ _]?max(?:[ _]mw)?|available(?:[ _](?:mw|power))?",
    "min_p_mw": r"min[ _]?p(?:[ _]mw)?|p[ _]?min(?:[ _]mw)?",
    "setpoint_mw": r"setpoint(?:[ _]mw)?",
    "price": r"price|cost|cp1_eur_per_mw",
    "factor": r"factor",
    "p_mw": r"p(?:[ _]mw)?|pd|power",
    "q_mvar": r"q(?:[ _]mvar)?|qd",
}
_UNIT = re.compile(r"\s*[(\[]\s*(?:mw|mvar|(?:[$€£]|eur|usd|gbp)\s*/\s*mwh)\s*[)\]]$", re.IGNORECASE)
_OF_FIXED = ("power", "factor", "p_mw", "q_mvar")

Columns = dict[str, Array]  # by quantity; "power" is that of a head which names none


@attrs.frozen(eq=False, kw_only=True)
class Profiles:
    """In the source's own units and signs, by period and then by element."""

    load_ids: list[Id]
    loads: Array  # complex MVA
    offer_ids: list[Id]
    offers: Array  # [least MW, most MW, price] in its last axis, NaN where the source's own holds
    setpoints: dict[Id, Array]  # MW
    notes: list[str]


def profiles_in(network: Network, periods: Periods) -> Profiles:
    factor, columns = _by_element(network, periods)
    fixed, place = drawn_by(network), {label: at for at, label in enumerate(network.generators.id)}
    loads = {}
    if factor is not None:
        if (factor < 0).any():
            raise InputError(f"{periods.source}: a load factor must be zero or more, not {factor.min():g}")
        loads = {label: factor * load * network.base_mva for label, (_, load) in loads_of(network).items() if load}
    offers, setpoints, unused = {}, {}, []
    for (is_load, label), stated in columns.items():
        where = f"{periods.source}: {_shown(is_load, label)}"
        if label in fixed and (is_load or isinstance(label, str)):
            own = sign_of(label) * fixed[label][1] * network.base_mva
            loads[label] = _power(own, loads.get(label, np.full(len(periods.names), own)), stated, where)
        elif label in place and not is_load:
            if "setpoint_mw" in stated:
                setpoints[label] = stated.pop("setpoint_mw")
            if stated:
                offers[label] = _offer(network, place[label], stated, where)
        else:
            unused.append(_shown(is_load, label))
    count = len(periods.names)
    return Profiles(
        load_ids=list(loads),
        loads=np.array(list(loads.values()), complex).reshape(-1, count).T,
        offer_ids=list(offers),
        offers=np.array(list(offers.values())).reshape(-1, 3, count).transpose(2, 0, 1),
        setpoints=setpoints,
        notes=[f"These are out of service, so their columns play no part: {some(unused)}."] * bool(unused),
    )


def _shown(is_load: bool, label: Id) -> str:
    return label if isinstance(label, str) else f"{'load' if is_load else 'gen'}:{label}"


def _by_element(network: Network, periods: Periods) -> tuple[Array | None, dict[tuple[bool, Id], Columns]]:
    """The factor on all loads, and the columns of each element. One is known by whether it is a load, and its id."""
    loads = {_shown(True, label): label for label in loads_of(network)}
    elements = dict.fromkeys([*units_of(network), *(Element("unit", label) for label in loads)])
    directory, factor, unknown = Directory(network, elements, "unit"), None, []
    columns = defaultdict[tuple[bool, Id], Columns](dict)
    for head, values in zip(periods.heads, periods.values.T, strict=True):
        if _ALL_LOADS.fullmatch(head) and not directory.with_id(head):
            if factor is not None:
                raise InputError(f"{periods.source}: two columns give the factor on all loads")
            factor = values
        elif found := _meaning(directory, head, periods.source):
            label, quantity = found
            stated = columns[label in loads, loads.get(str(label), label) if label in loads else label]
            if quantity in stated:
                raise InputError(f"{periods.source}: the column {head!r} repeats an earlier one")
            stated[quantity] = values
        else:
            unknown.append(repr(head))
    if unknown:
        examples = [*list(loads)[:1], *(f"{_shown(False, label)} price" for label in network.generators.id[:1])]
        raise InputError(
            f"{periods.source}: these columns name no load or unit of {network.name}: {some(unknown)}; heads look "
            f"like 'load_factor', {some(map(repr, examples))}, and may end in {', '.join(_QUANTITIES)}"
        )
    return factor, columns


def _meaning(directory: Directory, head: str, source: str) -> tuple[Id, str] | None:
    text = _UNIT.sub("", head)
    readings = [(text, "q_mvar" if "mvar" in head[len(text) :].lower() else "power")]
    for quantity, words in _QUANTITIES.items():
        if match := re.fullmatch(rf"(.+?)[ _.:/-]+(?:{words})", text, re.IGNORECASE):
            readings.append((match[1], quantity))
    for name, quantity in readings:
        if name.strip().isdecimal() and not isinstance(getattr(directory.with_id(name), "id", 0), str):
            raise InputError(
                f"{source}: the column {head!r} could be a load or a unit: write load:{name} or gen:{name}"
            )
        if element := directory.find(name):
            return element.id, quantity
    return None


def _power(own: complex, scaled: Array, stated: Columns, where: str) -> Array:
    """Of a fixed element. A head without a quantity gives the active power, at the element's own power factor."""
    if wrong := [quantity for quantity in stated if quantity not in _OF_FIXED]:
        raise InputError(f"{where} is not dispatched, so it has a power and no {wrong[0]}")
    if len(stated.keys() - {"q_mvar"}) > 1:
        raise InputError(f"{where} has two columns for its active power")
    if "factor" in stated:
        scaled = stated["factor"] * own
    if "power" in stated:
        scaled = stated["power"] + 1j * (stated["power"] * own.imag / own.real if own.real else own.imag)
    return stated.get("p_mw", scaled.real) + 1j * stated.get("q_mvar", scaled.imag)


def _offer(network: Network, at: int, stated: Columns, where: str) -> Array:
    """Of a dispatched unit. A head without a quantity gives what is available, or its power if it has no range."""
    units, unset = network.generators, np.full(len(next(iter(stated.values()))), np.nan)
    low, high = sorted(network.base_mva * units.sign[at] * np.array([units.p_min[at], units.p_max[at]]))
    if "q_mvar" in stated:
        raise InputError(f"{where} is dispatched, so its reactive power is a result and cannot be given")
    if len(stated.keys() & {"power", "factor", "p_mw", "max_p_mw"}) > 1 or {"p_mw", "min_p_mw"} <= stated.keys():
        raise InputError(f"{where} has two columns for the same limit")
    if "factor" in stated and np.isinf(high):
        raise InputError(f"{where} has no greatest power for a factor to multiply")
    available = stated["factor"] * high if "factor" in stated else stated.get("power", unset)
    most = stated.get("p_mw", stated.get("max_p_mw", available))
    is_set = "p_mw" in stated or (low == high and "max_p_mw" not in stated)
    least = stated.get("min_p_mw", most if is_set else np.minimum(low, most))
    if low >= 0 and not is_set and "min_p_mw" not in stated and (most < 0).any():
        raise InputError(f"{where} cannot have {most.min():g} MW available")
    if (least > np.where(np.isnan(most), high, most)).any():
        raise InputError(f"{where} has a least power above its greatest")
    return np.array([least, most, stated.get("price", unset)])
