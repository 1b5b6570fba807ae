"""What varies from one period to the next, and the network of one period."""

import datetime
import hashlib
from collections.abc import Container, Mapping

import attrs
import numpy as np
import pandas as pd

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, printable, some
from powerforms.network.data import Network
from powerforms.network.given import Id


@attrs.frozen(eq=False, repr=False, kw_only=True)
class Periods:
    """A table as it was read. Its heads get their meaning from a network."""

    source: str  # for messages
    names: tuple[str, ...]
    heads: tuple[str, ...]
    values: Array  # by period and head
    hours: Array | None = None  # of each period if the table says, and NaN if the option `hours` must say
    counted_hours: float | None = None  # what a column such as `hour` implies; the option `hours` overrides it
    timed_by: str = ""  # the columns that give `hours` or `counted_hours`, for messages
    units: Mapping[str, str] = attrs.Factory(dict)  # by head, the unit that its cells show
    other_heads: tuple[str, ...] = ()  # of the times and remarks, none of which may be the name of an element
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        """Digest all that a result depends on, since this text guards tightened bounds and resumed cells."""
        content = repr((self.names, self.heads, self.values.tolist(), np.asarray(self.hours).tolist()))
        if self.counted_hours is not None or self.units:
            content += repr((self.counted_hours, sorted(self.units.items())))
        return f"<{len(self.names)} periods #{hashlib.sha256(content.encode()).hexdigest()[:16]}>"

    def lengths(self, option: float | tuple[float, ...] | None, default: float) -> Array:
        """Return the hours of each period, given the option `hours` and the network's own length of a period."""
        count, stated = len(self.names), self._stated_hours()
        if option is not None:
            if np.shape(option) not in ((), (count,)):
                raise InputError(f"hours has {np.size(option)} entries for {count} periods")
            if stated is not None and not np.allclose(stated, option, 1e-3):
                raise InputError(
                    f"hours is {option}, but the table's own periods last {shown_hours(stated)}: leave it out"
                )
            return np.full(count, option, float)
        if stated is not None:
            return stated
        if self.counted_hours is None and self.hours is not None:
            raise InputError(
                f"{self.source}: the length of a period does not follow from {self.timed_by or 'the table'}: "
                "say with hours how long one lasts"
            )
        return np.full(count, self.counted_hours or default)

    def note_on_reading(self, option: float | tuple[float, ...] | None, default: float) -> str:
        """Say how many periods were read, how long they are, and where that length comes from."""
        if self._stated_hours() is not None or (option is None and self.counted_hours):
            origin = f"by {self.timed_by}"
        elif option is not None:
            origin = "by the option hours"
        elif default != 1:
            origin = "by the case's time_elapsed"
        else:
            origin = "by default, since no column gives a length"
        count, length = len(self.names), shown_hours(self.lengths(option, default))
        source = "" if self.source == "periods" else f" from {self.source}"
        if count == 1:
            return printable(f"Read 1 period{source}. It lasts {length}, {origin}.")
        return printable(f"Read {count} periods{source}. Each lasts {length}, {origin}.")

    def _stated_hours(self) -> Array | None:
        return None if self.hours is None or np.isnan(self.hours).any() else self.hours


def shown_hours(hours: Array) -> str:
    """Write one length, or the range of several, for a message."""
    shortest, longest = f"{hours.min():.4g}", f"{hours.max():.4g}"
    return f"{shortest} h" if shortest == longest else f"{shortest} to {longest} h"


def loads_of(network: Network) -> Mapping[Id, tuple[Id, complex]]:
    """Return the bus and the power of each fixed load, by its id.

    Where the source has only sums by bus, a load has the id of its bus.
    """
    if network.given.loads:
        return network.given.loads
    numbered = (pair for pair in zip(network.buses.id.tolist(), network.buses.load.tolist(), strict=True))
    return {bus: (bus, load) for bus, load in numbered if isinstance(bus, int)}


def drawn_by(network: Network) -> dict[Id, tuple[Id, complex]]:
    """Return the bus and the power drawn of each fixed load and each unit that is not dispatched, by its id."""
    return {label: (bus, -power) for label, (bus, power) in network.given.fixed_units.items()} | {**loads_of(network)}


def sign_of(label: Id) -> int:
    """Return 1 if the source counts a fixed element's consumption as positive, and -1 if its generation."""
    return -1 if str(label).startswith(("sgen:", "asymmetric_sgen:")) else 1


def with_period(network: Network, loads: pd.DataFrame, offers: pd.DataFrame) -> Network:
    """Return the network with the powers, limits and prices of a result's tables `loads` and `offers`."""
    network = _with_loads(network, loads) if len(loads) else network
    return _with_offers(network, offers) if len(offers) else network


def _with_loads(network: Network, loads: pd.DataFrame) -> Network:
    buses, given, before = network.buses, network.given, drawn_by(network)
    if unknown := [label for label in loads.index if label not in before]:
        raise InputError(f"the period does not fit {network.name}, which has no fixed load or unit {some(unknown)}")
    place = dict(zip(network.listing.id, network.listing.position, strict=True))
    place |= {label: at for at, label in enumerate(buses.id)}
    powers = loads[["p_mw", "q_mvar"]].to_numpy(float) @ [1, 1j] / network.base_mva
    total, drawn = buses.load.copy(), {}
    for label, power in zip(loads.index.tolist(), powers.tolist(), strict=True):
        bus, old = before[label]
        drawn[label] = bus, sign_of(label) * power
        total[place[bus]] = total[place[bus]] - old + drawn[label][1]
    injected: dict[Id, tuple[Id, complex]] = {
        label: (bus, -power) for label, (bus, power) in drawn.items() if isinstance(label, str)
    }
    fixed = {**given.fixed_units, **injected}
    given = attrs.evolve(
        given,
        loads=given.loads and {label: drawn.get(label, load) for label, load in given.loads.items()},
        # A load counts as a unit while it feeds in, if the source's other elements are known as units.
        fixed_units={
            label: unit
            for label, unit in fixed.items()
            if label in given.dispatch and (label not in (given.loads or ()) or unit[1].real > 0)
        },
        dispatch={**given.dispatch, **{label: injected[label][1] for label in injected.keys() & given.dispatch.keys()}},
    )
    return attrs.evolve(network, buses=attrs.evolve(buses, load=total), given=given)


def _with_offers(network: Network, offers: pd.DataFrame) -> Network:
    """Return the network with the limits and prices of these offers.

    A price replaces the unit's whole cost of active power. A setpoint is kept within the new limits.
    """
    units, costs, base, given = network.generators, network.costs, network.base_mva, network.given
    at = pd.Index(units.id, dtype=object).get_indexer(offers.index)
    if (at < 0).any():
        raise InputError(
            f"the period does not fit {network.name}, which does not dispatch {some(offers.index[at < 0])}"
        )
    least, most, price = offers[["min_p_mw", "max_p_mw", "price"]].to_numpy(float).T
    sign, p_min, p_max = units.sign[at], units.p_min.copy(), units.p_max.copy()
    for limits, stated in ((p_min, np.where(sign > 0, least, -most)), (p_max, np.where(sign > 0, most, -least))):
        limits[at] = np.where(np.isnan(stated), limits[at], stated / base)
    dispatch = dict(given.dispatch)
    for row in at[~(np.isnan(least) & np.isnan(most))]:
        power = dispatch.get(units.id[row], 0j)
        dispatch[units.id[row]] = complex(np.clip(power.real, p_min[row], p_max[row]), power.imag)
    priced, polynomial = ~np.isnan(price), costs.polynomial.copy()
    polynomial[at[priced]] = 0
    polynomial[at[priced], 1] = (price * base * sign)[priced]
    kept = ~np.isin(costs.piece_entry, at[priced])
    pieces = {name: getattr(costs, name)[kept] for name in ("piece_entry", "piece_slope", "piece_intercept")}
    return attrs.evolve(
        network,
        generators=attrs.evolve(units, p_min=p_min, p_max=p_max),
        costs=attrs.evolve(costs, polynomial=polynomial, **pieces),
        given=attrs.evolve(given, dispatch=dispatch),
    )


def period_named(name: object, known: Container[str]) -> str:
    """Return the name of the period that a text, a number or a time stamp stands for, spelt as among the `known`."""
    if not isinstance(name, datetime.datetime):
        return str(name)
    endings = [":%S%z", ":%S"]
    if not name.second:
        endings += ["%z", ""]
    spellings = (name.strftime(f"%Y-%m-%d %H:%M{ending}") for ending in endings)
    return next((spelling for spelling in spellings if spelling in known), str(name))
