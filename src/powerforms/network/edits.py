"""Edits of a network, behind the methods of `Network`. Each returns a new one, and leaves the source as it is."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array, labels
from powerforms.errors import InputError, some
from powerforms.network import graph
from powerforms.network.given import Id, among

Network = Any  # its module imports this one


def with_status(network: Network, closed: Array, usable: Array | None = None) -> Network:
    """Return the network with these branches closed as given, and the others open.

    The islands that the `usable` branches leave, by default the closed ones, each get a reference angle and an anchor.
    """
    buses, branches, given = network.buses, network.branches, network.given
    usable, before = closed if usable is None else usable, network.closed_as_given
    if (closed != before).any():
        closings = set(branches.id[closed])
        spare = (*(label for label in given.out_of_service if label not in closings), *branches.id[before & ~closed])
        given = attrs.evolve(given, open=frozenset(branches.id[~closed]), out_of_service=spare)
    tail, head = (
        np.r_[ends, ties] for ends, ties in zip((branches.from_bus, branches.to_bus), network.ties, strict=True)
    )
    kept = np.r_[usable, np.ones(len(tail) - len(usable), bool)]
    if graph.islands(len(buses), tail[kept], head[kept])[0] > graph.islands(len(buses), tail, head)[0]:
        ends, fixed = (branches.from_bus[usable], branches.to_bus[usable]), ~np.isnan(buses.va_fixed)
        island, roots = graph.rooted_islands(*ends, fixed)
        new = roots[~np.isin(island[roots], island[among(given.anchors, buses.id)])]
        given = attrs.evolve(given, anchors=given.anchors | frozenset(buses.id[new]))
        unheld = np.isin(np.arange(len(buses)), new) & ~fixed
        buses = attrs.evolve(buses, va_fixed=np.where(unheld, buses.va_start, buses.va_fixed))
    return network if given is network.given else attrs.evolve(network, buses=buses, given=given)


def with_load(network: Network, factor: Any) -> Network:
    """Return the network with its fixed loads and fixed units scaled. See `Network.with_load`."""
    buses, given = network.buses, network.given
    factors = _factors_by_bus(network, factor)
    if len(wrong := factors[~((factors >= 0) & (factors < np.inf))]):
        raise InputError(f"a load factor must be zero or more, not {wrong[0]:g}")
    at_bus = dict(zip(buses.id, factors.tolist(), strict=True))
    at_bus |= {label: factors[at] for label, at in _listed(network).items() if at >= 0}
    units = {label: (bus, power * at_bus.get(bus, 1.0)) for label, (bus, power) in given.fixed_units.items()}
    common = float(factors[0]) if len(np.unique(factors)) == 1 else 1.0
    loads = {label: (bus, power * at_bus.get(bus, 1.0)) for label, (bus, power) in given.loads.items()}
    given = attrs.evolve(given, fixed_units=units, loads=loads, load_factor=given.load_factor * common)
    return attrs.evolve(network, buses=attrs.evolve(buses, load=buses.load * factors), given=given)


def _factors_by_bus(network: Network, factor: Any) -> Array:
    count, listing = len(network.buses), network.listing
    named = dict(factor.items()) if isinstance(factor, Mapping | pd.Series) else None
    values = _numbers(factor if named is None else list(named.values()), "a load factor")
    if named is None:
        if values.shape not in ((), (count,)):
            raise InputError(f"give one load factor, a dict by bus, or one for each of the {count} `network.buses`")
        return np.broadcast_to(values, count)
    factors, listed = np.ones(count), np.ones(len(listing))
    listed[_listing_rows(network, named)] = values
    live = listing.position >= 0
    factors[listing.position[live]] = listed[live]
    if (unlike := live & (factors[listing.position] != listed) & ~np.isnan(listed)).any():
        fused = listing.id[listing.position == listing.position[unlike][0]]
        raise InputError(f"closed switches join {some(fused)}, so their loads are one: give them all the same factor")
    return factors


def with_taps(network: Network, ratio: Any, shift_degree: Any) -> Network:
    """Return the network with other tap ratios and phase shifts. See `Network.with_taps`."""
    branches, changed = network.branches, {}
    for column, named, unit in (("tap", ratio, 1.0), ("shift", shift_degree, np.pi / 180)):
        if not isinstance(named, Mapping | pd.Series | None):
            raise InputError(f"ratios and shifts come as a dict by branch id, not as {type(named).__name__}")
        changed[column] = getattr(branches, column).astype(float)
        for label, value in () if named is None else named.items():
            if (number := _numbers(value, "a ratio or a shift")).size != 1:
                raise InputError(f"branch {label} takes one ratio and one shift, not {number.size}")
            changed[column][network.branch_mask([label])] = unit * number
    return _with_references(attrs.evolve(network, branches=attrs.evolve(branches, **changed)))


def without(network: Network, ids: Iterable[Id]) -> Network:
    """Return the network without these elements. See `Network.without`."""
    lines, units = _named(network, ids)
    load, listed, given = network.buses.load.copy(), _listed(network), network.given
    for bus, power in (given.fixed_units[label] for label in units & given.fixed_units.keys()):
        load[listed[bus]] += power
    given = attrs.evolve(
        given,
        open=given.open - lines,
        out_of_service=tuple(label for label in given.out_of_service if label not in lines),
        construction_cost={label: cost for label, cost in given.construction_cost.items() if label not in lines},
        fixed_units={label: unit for label, unit in given.fixed_units.items() if label not in units},
        loads={label: load for label, load in given.loads.items() if label not in units},
    )
    branches, generators = network.branches.rows(~among(lines, network.branches.id)), network.generators
    edited = attrs.evolve(network, buses=attrs.evolve(network.buses, load=load), branches=branches, given=given)

    # An island of inner nodes alone is what is left of an element.
    _, island = graph.islands(len(load), branches.from_bus, branches.to_bus)
    running, real = ~among(units, generators.id), network.listing.position[network.listing.position >= 0]
    busy = np.r_[np.flatnonzero(abs(load) > 1e-12), generators.bus[running]]
    kept = np.isin(island, island[busy]) & np.isin(island, island[real])
    if not kept.any():
        raise InputError(f"nothing is left of {network.name} without {some([*lines, *units])}")
    return _with_references(_with_buses(_with_generators(edited, running & kept[generators.bus]), kept))


def _named(network: Network, ids: Iterable[Id]) -> tuple[set[Id], set[Id]]:
    """Return the branches and the units that the ids name.

    A bare number names a branch, and one end of a DC line includes the other.
    """
    if isinstance(ids, str) or not isinstance(ids, Iterable):
        raise InputError(f"ids come as a list, not as {ids!r}")
    given = network.given
    lines = {*network.branches.id, *given.out_of_service, *given.construction_cost}
    units = {*network.generators.id, *given.fixed_units}
    wholes = {part: parts for parts in given.parts.values() for part in parts}
    buses = {*network.listing.id}  # a busbar or a multi-section line has buses as its parts, and is no branch
    assemblies = {label: parts for label, parts in given.parts.items() if buses.isdisjoint(parts)}
    known: dict[str, tuple[set[Id], set[Id]]] = {
        **{str(label).strip(): (lines & {*parts}, units & {*parts}) for label, parts in assemblies.items()},
        **{_unit_label(label): (set(), {*wholes.get(label, [label])} & units) for label in units},
        **{str(label).strip(): ({label}, set()) for label in lines},
    }
    texts = [str(label).strip() for label in ids]
    if unknown := [text for text in texts if text not in known]:
        shown = [*network.branches.id[:1], *map(_unit_label, network.generators.id[:1])]
        raise InputError(f"{network.name} has no branch {some(unknown)}, nor such a unit; ids look like {some(shown)}")
    lines, units = ({label for text in texts for label in known[text][kind]} for kind in (0, 1))
    return lines, units


def _unit_label(label: Id) -> str:
    return label.strip() if isinstance(label, str) else f"gen:{label}"


def _with_generators(network: Network, kept: Array) -> Network:
    if kept.all():
        return network
    costs, couplings, given = network.costs, network.couplings, network.given
    entries, gone = np.tile(kept, 2), {*network.generators.id[~kept]}
    pieces, matrix = entries[costs.piece_entry], couplings.matrix[:, np.flatnonzero(entries)]
    rows = np.flatnonzero(abs(matrix).sum(axis=1))
    slacks = given.slacks and {label: angle for label, angle in given.slacks.items() if label not in gone}
    return attrs.evolve(
        network,
        generators=network.generators.rows(kept),
        costs=attrs.evolve(
            costs,
            polynomial=costs.polynomial[entries],
            origin=costs.origin[entries],
            piece_entry=(np.cumsum(entries) - 1)[costs.piece_entry[pieces]],
            piece_slope=costs.piece_slope[pieces],
            piece_intercept=costs.piece_intercept[pieces],
        ),
        couplings=type(couplings)(couplings.id[rows], matrix[rows], couplings.lower[rows], couplings.upper[rows]),
        given=attrs.evolve(given, slacks=slacks or None),
    )


def _with_buses(network: Network, kept: Array) -> Network:
    """Return the network with only the `kept` buses. The others must have no generator and no branch to these."""
    if kept.all():
        return network
    place, given = np.r_[np.where(kept, np.cumsum(kept) - 1, -1), -1], network.given
    branches, listed = network.branches.rows(kept[network.branches.from_bus]), _listed(network)
    return attrs.evolve(
        network,
        buses=network.buses.rows(kept),
        branches=attrs.evolve(branches, from_bus=place[branches.from_bus], to_bus=place[branches.to_bus]),
        generators=attrs.evolve(network.generators, bus=place[network.generators.bus]),
        listing=attrs.evolve(network.listing, position=place[network.listing.position]),
        given=attrs.evolve(
            given,
            open=given.open & {*branches.id},
            anchors=given.anchors & {*network.buses.id[kept]},
            fixed_units={label: unit for label, unit in given.fixed_units.items() if place[listed[unit[0]]] >= 0},
            loads={label: load for label, load in given.loads.items() if place[listed[load[0]]] >= 0},
        ),
    )


def with_split(network: Network, bus: Id, new_bus: Id | None, moved: Mapping[str, Iterable[Id]]) -> Network:
    """Return the network with the `moved` elements at a second busbar. See `Network.with_split`."""
    if wrong := [kind for kind, ids in moved.items() if isinstance(ids, str) or not isinstance(ids, Iterable)]:
        raise InputError(f"{wrong[0]} come as a list of ids, not as {moved[wrong[0]]!r}")
    moved = {kind: list(ids) for kind, ids in moved.items()}
    buses, branches, generators, listing = network.buses, network.branches, network.generators, network.listing
    (row,) = _listing_rows(network, [bus])
    bus, at, given, listed = listing.id[row], listing.position[row], network.given, _listed(network)
    if at < 0:
        raise InputError(f"bus {bus} is out of service, and cannot be split")
    new_bus = _unused_id(listing.id, bus) if new_bus is None else new_bus
    if str(new_bus) in map(str, (*listing.id, *buses.id)):
        raise InputError(f"{network.name} already has a bus {new_bus}")

    lines, here = network.branch_mask(moved["branches"]), (branches.from_bus == at) | (branches.to_bus == at)
    if len(elsewhere := branches.id[lines & ~here]):
        raise InputError(f"these branches do not end at bus {bus}: {some(elsewhere)}")
    if min((network.closed_as_given & side).sum() for side in (lines, here & ~lines)) < 2:
        raise InputError(f"each busbar of bus {bus} must keep at least two closed branches")
    units, fixed, whole_load = _moved_units(network, bus, at, moved["gens"], moved["loads"])
    if other := [label for label in moved["shunts"] if not _is_bus(label, bus)]:
        raise InputError(f"the network holds only the sum of the shunts at bus {bus}: name that bus, not {some(other)}")

    # Fixed units count in the bus's load, and stay unless they are named.
    staying = [label for label, unit in given.fixed_units.items() if listed[unit[0]] == at]
    own_load = buses.load[at] + sum(given.fixed_units[label][1] for label in staying)
    load = whole_load * own_load - sum(given.fixed_units[label][1] for label in fixed)
    shunt, old, new = buses.shunt[at] * bool(moved["shunts"]), np.arange(len(buses)) == at, len(buses)
    busbar = attrs.evolve(
        buses.rows(old),
        id=labels([new_bus]),
        load=np.array([load], complex),
        shunt=np.array([shunt], complex),
        va_fixed=np.array([np.nan]),
    )
    rest = attrs.evolve(buses, load=buses.load - load * old, shunt=buses.shunt - shunt * old)
    ends = [np.where(lines & (side == at), new, side) for side in (branches.from_bus, branches.to_bus)]
    terminals: dict[Id, Any] = {
        label: tuple(new_bus if listed.get(end) == at else end for end in given.terminals[label])
        for label in branches.id[lines & among(given.terminals, branches.id)]
    }
    inherited: dict[str, Any] = {
        name: {**values, new_bus: values[buses.id[at]]}
        for name in ("voltage", "holders", "emergency_vm_min", "emergency_vm_max")
        if buses.id[at] in (values := getattr(given, name))
    }
    given = attrs.evolve(
        given,
        **inherited,
        terminals={**given.terminals, **terminals},
        load_buses=given.load_buses | ({new_bus} if buses.id[at] in given.load_buses else set()),
        fixed_units={**given.fixed_units, **{label: (new_bus, given.fixed_units[label][1]) for label in fixed}},
        loads={
            label: (
                new_bus if label in fixed or (whole_load and label not in staying and listed[own] == at) else own,
                s,
            )
            for label, (own, s) in given.loads.items()
        },
    )
    return _with_references(
        attrs.evolve(
            network,
            buses=buses.joined([rest, busbar]),
            branches=attrs.evolve(branches, from_bus=ends[0], to_bus=ends[1]),
            generators=attrs.evolve(generators, bus=np.where(units, new, generators.bus)),
            listing=listing.joined(
                [listing, attrs.evolve(listing.rows([row]), id=busbar.id, position=np.array([new]))]
            ),
            given=given,
        )
    )


def _moved_units(
    network: Network, bus: Id, at: int, gens: Iterable[Id], loads: Iterable[Id]
) -> tuple[Array, set[Id], bool]:
    """Return a mask of the named generators, the named fixed units, and whether the bus's own load is named."""
    generators, loads, listed = network.generators, list(loads), _listed(network)
    here = [label for label, unit in network.given.fixed_units.items() if listed[unit[0]] == at]
    known = {str(label).strip(): label for label in (*generators.id[generators.bus == at], *here)}
    known |= {_unit_label(label): label for label in known.values()}
    if other := [label for label in gens if str(label).strip() not in known]:
        raise InputError(f"bus {bus} has no generator {some(other)}; it has {some({*known.values()}) or 'none'}")
    single = [label for label in loads if not _is_bus(label, bus)]
    if other := [label for label in single if not isinstance(known.get(str(label).strip()), str)]:
        raise InputError(f"the network holds only the sum of the loads at bus {bus}: name that bus, not {some(other)}")
    named = {known[str(label).strip()] for label in (*gens, *single)}
    return among(named, generators.id), named & {*here}, len(single) < len(loads)


def _is_bus(label: Id, bus: Id) -> bool:
    return str(label).strip() in (str(bus).strip(), str(bus).removeprefix("bus:"))


def _unused_id(ids: Array, bus: Id) -> Id:
    """Return an unused bus id: the next number in the source's own form, or else the bus's id with a suffix."""
    texts = {str(label).removeprefix("bus:") for label in ids}
    if not all(text.isdigit() for text in texts):
        return next(label for count in itertools.count(2) if (label := f"{bus}#{count}") not in texts)
    number = max(map(int, texts)) + 1
    return str(bus).rstrip("0123456789") + str(number) if isinstance(bus, str) else number


def _listed(network: Network) -> dict[Id, int]:
    """Return the position of each bus, by its own id and by the ids of the source's buses that it stands for."""
    own = {label: at for at, label in enumerate(network.buses.id)}
    return dict(zip(network.listing.id, network.listing.position.tolist(), strict=True)) | own


def _listing_rows(network: Network, ids: Iterable[Id]) -> list[int]:
    texts = [str(label).strip() for label in network.listing.id]
    rows = {form: row for row, text in enumerate(texts) for form in (text, text.removeprefix("bus:"))}
    if unknown := [label for label in ids if str(label).strip() not in rows]:
        raise InputError(f"{network.name} has no bus {some(unknown)}; ids look like {texts[0]}")
    return [rows[str(label).strip()] for label in ids]


def _numbers(values: Any, what: str) -> Array:
    try:
        if np.asarray(values).dtype.kind in "iufO" and values is not None:
            return np.asarray(values, float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} is a real number, not {type(values).__name__} {str(values)[:40]!r}")


def _with_references(network: Network) -> Network:
    """Return the network with a reference angle in each island, and starting angles that follow the shifts."""
    buses, tail, head = network.buses, network.branches.from_bus, network.branches.to_bus
    island, roots = graph.rooted_islands(tail, head, ~np.isnan(buses.va_fixed))
    fixed = buses.va_fixed.copy()
    fixed[roots] = np.where(np.isnan(fixed), buses.va_start, fixed)[roots]
    start = graph.potentials(len(buses), tail, head, network.branches.shift, roots) + fixed[roots][island]
    buses = attrs.evolve(buses, va_fixed=fixed, va_start=np.where(np.isnan(fixed), start, fixed))
    return attrs.evolve(network, buses=buses)
