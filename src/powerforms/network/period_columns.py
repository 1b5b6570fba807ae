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
from powerforms.network.period_units import Unit, read_unit, split_unit
from powerforms.network.periods import Periods, drawn_by, loads_of, sign_of

_LOAD_FACTOR = re.compile(r"(?:loads?|demand)?[ _.:-]*(?:factors?|scaling|scale)", re.IGNORECASE)
_ALL_LOADS = re.compile(r"(?:(?:total|system)[ _])?(?:loads?|demand)", re.IGNORECASE)
_LARGEST_USUAL_FACTOR = 5
_QUANTITIES = {
    "max_p_mw": r"max[ _]?p(?:[ _]mw)?|p[ _]?max(?:[ _]mw)?|available(?:[ _](?:mw|power))?",
    "min_p_mw": r"min[ _]?p(?:[ _]mw)?|p[ _]?min(?:[ _]mw)?",
    "setpoint_mw": r"setpoint(?:[ _]mw)?",
    "price": r"price|cost|cp1_eur_per_mw",
    "factor": r"factor",
    "p_mw": r"p(?:[ _]mw)?|pd|power",
    "q_mvar": r"q(?:[ _]mvar)?|qd",
}
# By kind of unit, the quantities that it can measure. The first is meant where the head names none.
_MEASURES = {
    "active": ("power", "p_mw", "max_p_mw", "min_p_mw", "setpoint_mw"),
    "reactive": ("q_mvar",),
    "price": ("price",),
    "money": ("price",),
    "percent": ("factor",),
    "share": ("factor",),
}
_SYMBOLS = re.compile("[%‰€$£¥¢°]")  # a loosely typed name ignores them, but they may be a unit
_OF_FIXED = ("power", "factor", "p_mw", "q_mvar")

Columns = dict[str, Array]  # by quantity; "power" is that of a head which names none


@attrs.frozen(eq=False, kw_only=True)
class Profiles:
    """The loads and offers of each period, in the source's own units and signs, by period and then by element."""

    load_ids: list[Id]
    loads: Array  # complex MVA
    offer_ids: list[Id]
    offers: Array  # [least MW, most MW, price] in its last axis, NaN where the source's own holds
    setpoints: dict[Id, Array]  # MW
    notes: list[str]


def profiles_in(network: Network, periods: Periods) -> Profiles:
    """Interpret the columns of a table of periods as the loads, offers and setpoints of a network's elements."""
    factor, columns, notes = _by_element(network, periods)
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
    if unused:
        notes.append(f"These are out of service, so their columns play no part: {some(unused)}.")
    notes += _notes_on_other_limits(network, offers)
    count = len(periods.names)
    return Profiles(
        load_ids=list(loads),
        loads=np.array(list(loads.values()), complex).reshape(-1, count).T,
        offer_ids=list(offers),
        offers=np.array(list(offers.values())).reshape(-1, 3, count).transpose(2, 0, 1),
        setpoints=setpoints,
        notes=notes,
    )


def _shown(is_load: bool, label: Id) -> str:
    return label if isinstance(label, str) else f"{'load' if is_load else 'gen'}:{label}"


def _by_element(network: Network, periods: Periods) -> tuple[Array | None, dict[tuple[bool, Id], Columns], list[str]]:
    """Return the factor on all loads, the columns of each element, and notes on how they were read.

    An element is known by whether it is a load, and by its id. The values are in MW, Mvar and prices per MWh.
    """
    loads = {_shown(True, label): label for label in loads_of(network)}
    elements = dict.fromkeys([*units_of(network), *(Element("unit", label) for label in loads)])
    directory = Directory(network, elements, "unit")
    _check_other_heads(directory, periods)
    factor, factor_head = None, ""
    unknown, notes, currencies = list[str](), list[str](), set[str]()
    columns = defaultdict[tuple[bool, Id], Columns](dict)
    for head, values in zip(periods.heads, periods.values.T, strict=True):
        if _is_on_all_loads(directory, head, periods):
            if factor is not None:
                raise InputError(f"{periods.source}: two columns give the factor on all loads")
            factor, factor_head = _load_factor(network, periods, head, values, notes), head
        elif found := _meaning(directory, head, periods.source):
            label, quantity, unit_text = found
            unit = _unit_of(periods, head, unit_text)
            if unit is not None:
                quantity = _measured(quantity, unit, head, periods.source)
                currencies.add(unit.currency)
            stated = columns[label in loads, loads.get(str(label), label) if label in loads else label]
            if quantity in stated:
                raise InputError(f"{periods.source}: the column {head!r} repeats an earlier one")
            stated[quantity] = values * (unit.scale if unit else 1)
        else:
            unknown.append(repr(head))
    if unknown:
        examples = [*list(loads)[:1], *(f"{_shown(False, label)} price" for label in network.generators.id[:1])]
        raise InputError(
            f"{periods.source}: these columns name no load or unit of {network.name}: {some(unknown)}; heads look "
            f"like 'load_factor', {some(map(repr, examples))}, and may end in {', '.join(_QUANTITIES)}"
        )
    if len(currencies - {""}) > 1:
        raise InputError(f"{periods.source}: its prices are in several currencies, {some(sorted(currencies - {''}))}")
    total_unit = _unit_of(periods, factor_head, split_unit(factor_head)[1])
    if total_unit and total_unit.kind == "active" and any(is_load for is_load, _ in columns):
        raise InputError(
            f"{periods.source}: {factor_head!r} may or may not include the loads that have their own columns; "
            "give a 'load_factor' for the others instead"
        )
    return factor, columns, notes


def _check_other_heads(directory: Directory, periods: Periods) -> None:
    for head in periods.other_heads:
        if not head.isdecimal() and (found := _meaning(directory, head, periods.source)):
            raise InputError(
                f"{periods.source}: the column {head!r} looks like times or remarks, but also names {found[0]}; "
                "rename it, or give it numbers and that id as its head"
            )


def _is_on_all_loads(directory: Directory, head: str, periods: Periods) -> bool:
    name = split_unit(head)[0]
    if _LOAD_FACTOR.fullmatch(name) or head.lower() in ("load", "loads"):
        return not directory.with_id(name)
    return bool(_ALL_LOADS.fullmatch(name)) and (name != head or head in periods.units) and not directory.find(name)


def _load_factor(network: Network, periods: Periods, head: str, values: Array, notes: list[str]) -> Array:
    """Return the factor on all loads, from a column of factors or of their sum. Add a note if it could be either."""
    name, unit_text = split_unit(head)
    unit, says_factor = _unit_of(periods, head, unit_text), bool(_LOAD_FACTOR.fullmatch(name))
    total = network.base_mva * sum(load.real for _, load in loads_of(network).values())
    if unit is not None and unit.kind == "active" and not says_factor:
        if total <= 0:
            raise InputError(f"{periods.source}: {network.name} has no fixed load to scale to the column {head!r}")
        notes.append(f"The column {head!r} is the sum of the fixed loads, which keep their shares of it.")
        return values * unit.scale / total
    if unit is not None:
        _measured("factor", unit, head, periods.source)
        values = values * unit.scale
    is_large = values.max() > _LARGEST_USUAL_FACTOR
    if is_large and unit is None and not says_factor:
        raise InputError(
            f"{periods.source}: the column {head!r} reaches {values.max():g}, which may be a factor, a percentage or "
            "MW; head it 'load_factor', 'load (%)' or 'load (MW)'"
        )
    if is_large or (unit is None and not says_factor):
        notes.append(
            f"The column {head!r} is taken as a factor on the loads, which then draw up to {total * values.max():g} MW."
        )
    return values


def _meaning(directory: Directory, head: str, source: str) -> tuple[Id, str, str] | None:
    """Return the element, the quantity and the unit that a head names. A unit may also be part of an element's name."""
    text, unit_text = split_unit(head)
    names = directory.network.given.unit_names
    if unit_text and (directory.with_id(head) or head in names.values()):
        text, unit_text = head, ""
    readings = [(text, "power", unit_text)]
    for whole, unit in dict.fromkeys([(text, unit_text), (head, "")]):
        for quantity, words in _QUANTITIES.items():
            if match := re.fullmatch(rf"(.+?)[ _.:/-]+(?:{words})", whole, re.IGNORECASE):
                readings.append((match[1], quantity, unit))
    for name, quantity, unit in [*readings, (head, "power", "")]:
        if name.strip().isdecimal() and not isinstance(getattr(directory.with_id(name), "id", 0), str):
            raise InputError(
                f"{source}: the column {head!r} could be a load or a unit: write load:{name} or gen:{name}"
            )
        if element := directory.find(name):
            if set(_SYMBOLS.findall(name)) - set(f"{element.id}{names.get(element.id, '')}"):
                raise InputError(f"{source}: the unit in the head {head!r} is not understood; put it last, as in (MW)")
            inner = read_unit(split_unit(text)[1]) if quantity != "power" and unit else None
            if inner and inner != read_unit(unit):
                raise InputError(f"{source}: the head {head!r} has two units")
            return element.id, quantity, unit
    return None


def _unit_of(periods: Periods, head: str, head_text: str) -> Unit | None:
    """Return the unit that the values of a column are in. Its head and its cells must not contradict each other."""
    cell_text = periods.units.get(head, "")
    in_head, in_cells = read_unit(head_text), read_unit(cell_text)
    if in_head is None or in_cells is None:
        return in_head or in_cells
    kinds = {in_head.kind, in_cells.kind}
    currencies = {in_head.currency, in_cells.currency} - {""}
    if in_cells.kind == "share" and kinds <= {"share", "percent"}:  # percentages in cells are already divided by 100
        return in_cells
    if kinds == {"price", "money"} and len(currencies) < 2:
        return in_head if in_head.kind == "price" else in_cells
    if len(kinds) > 1 or in_head.scale != in_cells.scale or len(currencies) > 1:
        raise InputError(f"{periods.source}: the cells of the column {head!r} show another unit than its head")
    return in_head


def _measured(quantity: str, unit: Unit, head: str, source: str) -> str:
    """Return the quantity of a column with this unit. The quantity is "power" where the head names none."""
    fitting = _MEASURES.get(unit.kind, ())
    if quantity in fitting:
        return quantity
    if quantity == "power" and unit.kind in ("reactive", "price"):
        return fitting[0]
    if unit.kind in ("percent", "share"):
        raise InputError(f"{source}: a percentage or per-unit value needs a head that ends in 'factor', not {head!r}")
    if unit.kind == "money" and quantity == "power":
        raise InputError(f"{source}: the column {head!r} is in a currency, so its head must end in 'price'")
    wanted = {"price": "a price per MWh", "q_mvar": "Mvar", "factor": "a plain factor or a percentage"}
    raise InputError(f"{source}: the column {head!r} has a unit that does not fit; give {wanted.get(quantity, 'MW')}")


def _notes_on_other_limits(network: Network, offers: dict[Id, Array]) -> list[str]:
    """Name the units whose limits a period widens, while other limits of the source still hold them back."""
    units, held = network.generators, []
    coupled = set(network.couplings.matrix.indices.tolist())
    for at, label in enumerate(units.id):
        low, high = sorted(units.sign[at] * np.array([units.p_min[at], units.p_max[at]]))
        store, own_least = network.given.storage.get(label), low
        if store is not None and store.in_snapshot:
            low, high = max(low, -store.discharge_max), min(high, store.charge_max)
        elif at not in coupled:
            continue
        if label in offers:
            least, most = offers[label][:2] / network.base_mva
            is_lowered = (least < low - 1e-9) & ~np.isclose(least, own_least)
            if is_lowered.any() or (most > high + 1e-9).any():
                held.append(_shown(False, label))
    if not held:
        return []
    return [
        "The periods widen the limits of these units, but the source's storage ratings, capability curves and limits "
        f"at the other end of a DC line still hold: {some(held)}."
    ]


def _power(own: complex, scaled: Array, stated: Columns, where: str) -> Array:
    """Return the complex power of a fixed element in each period.

    A column that names no quantity gives the active power, at the element's own power factor.
    """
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
    """Return the least power, the greatest power and the price of a dispatched unit in each period.

    A column that names no quantity gives the available power, or the power itself if the unit has no range.
    """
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
