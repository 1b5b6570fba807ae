"""Sample random AC operating points, and build a small grid around each on which it is feasible."""

import attrs
import numpy as np

from powerforms.basics.arrays import Array, labels
from powerforms.network import graph
from powerforms.network.costs import CostTable
from powerforms.network.data import Branches, Buses, BusListing, Couplings, Generators, Network
from powerforms.network.point import Point


def sample(random: np.random.Generator, switching: bool) -> tuple[Network, Point]:
    """Return a random grid of four to seven buses and an AC-feasible point of it.

    The grids have taps, phase shifts, losses, parallel circuits in either direction, and limits that are asymmetric,
    binding or absent. With `switching`, some branches are open, and the angle across them may exceed their limits.
    """
    buses = int(random.integers(4, 8))
    tail, head = _meshed(random, buses)
    closed = np.ones(len(tail), bool)
    if switching:
        closed = graph.spanning_forest(buses, tail, head, random.random(len(tail))) | (random.random(len(tail)) < 0.4)
    nominal = np.radians(150) * (random.random(buses) < 0.3) * (random.random() < 0.25)
    va = nominal + random.uniform(-1, 1, buses) * random.choice([0.05, 0.2, 0.6])
    point = Point(vm=random.uniform(0.9, 1.1, buses), va=va, generation=_complex(random, buses), closed=closed)
    ids = labels(np.arange(1, buses + 1))
    below, above = room(random, buses, 0.1), room(random, buses, 0.1)
    costs = CostTable(buses, 100.0)
    costs.add_polynomials(
        np.arange(2 * buses), random.uniform([0, -10, 0], [0, 40, 0.1], (2 * buses, 3)), [""] * 2 * buses
    )
    p, q = point.generation.real, point.generation.imag
    network = Network(
        name="sample",
        base_mva=100.0,
        buses=Buses(
            id=ids,
            vm_min=point.vm - below,
            vm_max=point.vm + above,
            load=np.zeros(buses, complex),
            shunt=0.1 * _complex(random, buses),
            va_fixed=np.where(np.arange(buses) == 0, va, np.nan),
            va_start=nominal,
        ),
        generators=Generators(
            id=ids, bus=np.arange(buses), p_min=p - 3, p_max=p + 3, q_min=q - 3, q_max=q + 3, sign=np.ones(buses)
        ),
        branches=_branches(random, tail, head, nominal, point),
        costs=costs.costs(),
        couplings=Couplings.of([], buses),
        listing=BusListing(ids, np.arange(buses), np.full(buses, np.nan, complex)),
    )
    return around(random, network, point), point


def around(random: np.random.Generator, network: Network, point: Point) -> Network:
    """Return the network with the loads that balance the point, and with random ratings that the point keeps."""
    tail, head, closed = network.branches.from_bus, network.branches.to_bus, point.closed
    ratings = {}
    for name, flow, bus in zip(("rating_from", "rating_to"), point.flows(network), (tail, head), strict=True):
        used = network.branches.rated(flow, point.vm[bus])
        ratings[name] = np.where(
            random.random(len(tail)) < 0.3, np.inf, np.where(closed, used, 0.5) + room(random, len(tail), 2)
        )
    return attrs.evolve(
        network,
        buses=attrs.evolve(network.buses, load=network.buses.load + point.surplus(network)),
        branches=attrs.evolve(network.branches, **ratings),
    )


def _meshed(random: np.random.Generator, buses: int) -> tuple[Array, Array]:
    """Return the from and to buses of a ring with a few random chords and parallel circuits."""
    extra = [random.choice(buses, 2, replace=False) for _ in range(random.integers(1, 5))]
    edges = np.array([*((bus, (bus + 1) % buses) for bus in range(buses)), *extra])
    return tuple(random.permuted(edges, axis=1).T.copy())


def _branches(random: np.random.Generator, tail: Array, head: Array, nominal: Array, point: Point) -> Branches:
    """Return unrated branches with random parameters, and with angle limits that the point satisfies."""
    count = len(tail)

    def sometimes(values: Array) -> Array:
        return values * (random.random(count) < 0.4)

    series = 1 / (random.uniform(0, 0.1, count) + 1j * random.uniform(0.05, 0.4, count))
    backward = series * (1 + sometimes(0.1 * _complex(random, count)))
    shunts = [1j * random.uniform(0, 0.2, count) + sometimes(random.uniform(0, 0.02, count)) for _ in range(2)]
    tap = 1 + sometimes(random.uniform(-0.1, 0.1, count))
    shift = nominal[tail] - nominal[head] + sometimes(random.uniform(-0.2, 0.2, count))
    inside = np.where(point.closed, point.va[tail] - point.va[head], shift + random.uniform(-0.7, 0.7, count))
    reach = random.choice([0.05, 0.3, 0.8, 2.0], p=[0.3, 0.4, 0.2, 0.1])
    low, high = inside - room(random, count, reach), inside + room(random, count, reach)
    symmetric = (random.random(count) < 0.3) & (abs(shift) < 1)
    widest = np.maximum(abs(low), abs(high))
    return Branches(
        id=labels(np.arange(1, count + 1)),
        from_bus=tail,
        to_bus=head,
        y_ff=(series + shunts[0]) / tap**2,
        y_ft=-series / tap * np.exp(1j * shift),
        y_tf=-backward / tap * np.exp(-1j * shift),
        y_tt=backward + shunts[1],
        tap=tap,
        shift=shift,
        rating_from=np.full(count, np.inf),
        rating_to=np.full(count, np.inf),
        limits_current=random.random(count) < 0.3,
        angle_min=np.where(symmetric, -widest, low),
        angle_max=np.where(symmetric, widest, high),
        angle_assumed=random.random(count) < 0.3,
        switchable=~point.closed | (random.random(count) < 0.8),
    )


def room(random: np.random.Generator, count: int, most: float) -> Array:
    """Return `count` random margins to a limit, each between zero and `most`.

    A quarter of them are zero, because an invalid inequality is most likely to show where a limit binds.
    """
    return random.uniform(0, most, count) * (random.random(count) > 0.25)


def _complex(random: np.random.Generator, count: int) -> Array:
    """Return random complex numbers whose real and imaginary parts lie between -1 and 1."""
    return random.uniform(-1, 1, count) + 1j * random.uniform(-1, 1, count)
