"""The grid as frozen per-unit arrays. Angles are in radians."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.network import edits
from powerforms.network.costs import Costs
from powerforms.network.fingerprint import fingerprint
from powerforms.network.given import Given, Id, among
from powerforms.network.taps import following_taps

MAX_BUSES = 1_000_000
_HAIR = 1e-7  # radians across a closed switch, so that no range is empty


class _Table:
    """Columns of equal length, with the source's own ids in `id`."""

    id: Array

    def __len__(self) -> int:
        return len(self.id)

    def rows(self, index: Array) -> Self:
        return type(self)(**{name: column[index] for name, column in self._columns().items()})

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        columns = [table._columns() for table in tables]
        return cls(**{name: np.concatenate([table[name] for table in columns]) for name in columns[0]})

    def _columns(self) -> dict[str, Array]:
        return attrs.asdict(self, recurse=False)  # type: ignore[arg-type]

    def __attrs_post_init__(self) -> None:
        for column in self._checked_columns():
            column.setflags(write=False)

    def _checked_columns(self) -> list[Array]:
        columns = {name: column for name, column in self._columns().items() if name != "origin" or column is not None}
        for name, column in columns.items():
            if not isinstance(column, np.ndarray) or column.shape[:1] != (len(self),):
                table = type(self).__name__.lower()
                raise InputError(f"{name} must be a NumPy array with an entry for each of the {len(self)} {table}")
        return list(columns.values())


@attrs.frozen(eq=False, kw_only=True)
class Buses(_Table):
    """The buses of a network, with their voltage limits, loads and shunts."""

    id: Array
    vm_min: Array
    vm_max: Array
    load: Array  # complex power drawn
    shunt: Array  # complex admittance to earth
    va_fixed: Array  # the angle of a reference bus, NaN elsewhere
    va_start: Array  # angles at no load, which follow the phase shifts


@attrs.frozen(eq=False, kw_only=True)
class Generators(_Table):
    """Everything that is dispatched, counted as injection: also flexible loads and the ends of DC lines."""

    id: Array
    bus: Array
    p_min: Array
    p_max: Array
    q_min: Array
    q_max: Array
    sign: Array  # -1 where the source counts consumption as positive


@attrs.frozen(eq=False, kw_only=True)
class Branches(_Table):
    """Two-ports with `I_from = y_ff V_from + y_ft V_to` and `I_to = y_tf V_from + y_tt V_to`."""

    id: Array
    from_bus: Array
    to_bus: Array
    y_ff: Array
    y_ft: Array
    y_tf: Array
    y_tt: Array
    tap: Array  # the admittances hold it and `shift`, and follow when either is changed
    shift: Array
    rating_from: Array  # infinite where unlimited
    rating_to: Array
    limits_current: Array  # True where the ratings limit current, False where they limit apparent power
    angle_min: Array  # limits on va_from - va_to while closed; always finite
    angle_max: Array
    angle_assumed: Array  # True where the data left a side open and the 90° assumption stands in
    switchable: Array
    origin: Array = attrs.field(default=None, repr=False)  # see `network.taps`; never given by hand

    def __attrs_post_init__(self) -> None:
        self._checked_columns()
        for name, column in following_taps(self).items():
            object.__setattr__(self, name, column)
        super().__attrs_post_init__()

    @property
    def ideal(self) -> Array:
        """Whether each branch is an ideal switch, which has no admittance and equates its buses' voltages if closed."""
        return self.y_ft == 0

    @classmethod
    def switches(cls, ids: Array, tail: Array, head: Array, rating: Array, limits_current: bool) -> "Branches":
        """Create a table of ideal switches between the buses `tail` and `head`."""
        count = len(ids)
        return cls(
            id=ids,
            from_bus=tail,
            to_bus=head,
            **dict.fromkeys(("y_ff", "y_ft", "y_tf", "y_tt"), np.zeros(count, complex)),
            tap=np.ones(count),
            shift=np.zeros(count),
            rating_from=rating,
            rating_to=rating,
            limits_current=np.full(count, limits_current),
            angle_min=np.full(count, -_HAIR),
            angle_max=np.full(count, _HAIR),
            angle_assumed=np.zeros(count, bool),
            switchable=np.ones(count, bool),
        )

    @property
    def series(self) -> Array:
        """The admittance between the from end's ideal transformer and the to end."""
        return -self.y_ft * self.tap * np.exp(-1j * self.shift)

    def ends(self) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        """Return (bus, rating) for the from ends and then for the to ends."""
        return (self.from_bus, self.rating_from), (self.to_bus, self.rating_to)

    def rated(self, flow: Array, vm: Array) -> Array:
        """Return what the rating limits, given the power and the voltage at one end: |S|, or |I| = |S| / |V|."""
        return abs(flow) / np.where(self.limits_current, np.maximum(vm, 1e-9), 1)


@attrs.frozen(eq=False)
class Couplings(_Table):
    """Linear limits `lower ≤ matrix @ [pg, qg] ≤ upper`: DC line losses, capability curves, power factors."""

    id: Array
    matrix: sp.csr_array
    lower: Array
    upper: Array

    def __attrs_post_init__(self) -> None:
        """Leave the columns as they are, because a sparse matrix cannot be made read-only."""

    @classmethod
    def of(cls, rows: Iterable[tuple[str, dict[int, float], float, float]], generators: int) -> "Couplings":
        """Build from rows of (id, {column: coefficient}, lower, upper)."""
        rows = list(rows)
        matrix = sp.dok_array((len(rows), 2 * generators))
        for number, (_, terms, _, _) in enumerate(rows):
            for column, coefficient in terms.items():
                matrix[number, column] = coefficient
        lower, upper = (np.array([row[side] for row in rows], float) for side in (2, 3))
        return cls(np.array([row[0] for row in rows], object), matrix.tocsr(), lower, upper)


@attrs.frozen(eq=False)
class BusListing(_Table):
    """The source's buses and their positions. Fused buses share a position, and one that is left out has -1."""

    id: Array
    position: Array
    coordinates: Array  # x + jy, NaN where the source has none


@attrs.frozen(eq=False, kw_only=True, repr=False)
class Network:
    """A grid with its limits and costs, as immutable arrays in per unit and radians.

    Get one from `powerforms.load`. Its methods return modified copies, and so does `attrs.evolve`.

    Attributes
    ----------
    name : str
        The name of the grid in results and messages.
    base_mva : float
        The power base of the per-unit values.
    buses : Buses
        The voltage limits, fixed load and shunt of each bus.
    generators : Generators
        The bus and the limits of everything that is dispatched, including flexible loads and the ends of DC lines.
    branches : Branches
        The ends, admittances, ratings and angle limits of each line, transformer and switch.
    costs : Costs
        The cost per hour of the dispatch.
    couplings : Couplings
        Linear limits on the dispatch, such as capability curves and the losses of DC lines.
    listing : BusListing
        The source's own buses, with their positions in `buses`.
    notes : tuple of str
        The assumptions that were made while reading.
    given : Given
        Further data of the source, such as setpoints, names and emergency ratings.
    source : object
        What the grid was read from. It serves for exports, and for adding branches that are out of service.

    Examples
    --------
    >>> import powerforms as pf
    >>> net = pf.load("pglib_opf_case5_pjm")
    >>> net
    <Network pglib_opf_case5_pjm: 5 buses, 6 branches, 5 generators>
    >>> float(net.base_mva * net.buses.load.real.sum())
    1000.0
    """

    name: str
    base_mva: float
    buses: Buses
    generators: Generators
    branches: Branches
    costs: Costs
    couplings: Couplings
    listing: BusListing
    notes: tuple[str, ...] = ()  # assumptions made while reading
    given: Given = attrs.Factory(Given)
    source: Any = None  # what it was read from, for export and for taking in more branches

    def __repr__(self) -> str:
        counts = f"{len(self.buses)} buses, {len(self.branches)} branches, {len(self.generators)} generators"
        return f"<Network {self.name}: {counts}>"

    def with_load(self, factor: Any) -> "Network":
        """Return a copy of the grid with its fixed loads, active and reactive, multiplied by a factor.

        Units that are not dispatched count as negative load.

        Parameters
        ----------
        factor : float, array_like, dict or pandas.Series
            One number, an array in the order of `buses`, or factors by bus id. A bus that is not named keeps its load.
            No factor may be negative.

        Returns
        -------
        Network
            The grid with the scaled loads.

        Examples
        --------
        >>> import powerforms as pf
        >>> net = pf.load("pglib_opf_case5_pjm").with_load({2: 1.5})
        >>> (net.base_mva * net.buses.load.real).tolist()
        [0.0, 450.0, 300.0, 400.0, 0.0]
        """
        return edits.with_load(self, factor)

    def without(self, ids: Iterable[Id]) -> "Network":
        """Return a copy of the grid without some of its branches, units or three-winding transformers.

        An island that is left with neither load nor generator is removed too. Any other island must balance its own
        power.

        Parameters
        ----------
        ids : list of int or str
            The ids of the elements. A bare number is a branch, so name a MATPOWER generator as "gen:ROW".

        Returns
        -------
        Network
            The remaining grid.

        Examples
        --------
        >>> import powerforms as pf
        >>> pf.load("pglib_opf_case5_pjm").without([6, "gen:1"])
        <Network pglib_opf_case5_pjm: 5 buses, 5 branches, 4 generators>
        """
        return edits.without(self, ids)

    def with_taps(self, ratio: Any = None, shift_degree: Any = None) -> "Network":
        """Return a copy of the grid with other tap ratios and phase shifts at the from ends of some branches.

        Parameters
        ----------
        ratio : dict or pandas.Series, optional
            The new ratios in per unit, by branch id.
        shift_degree : dict or pandas.Series, optional
            The new phase shifts in degrees, by branch id.

        Returns
        -------
        Network
            The grid with the new taps, and the admittances that follow from them.

        Examples
        --------
        >>> import powerforms as pf
        >>> net = pf.load("pglib_opf_case5_pjm").with_taps(ratio={1: 1.05})
        >>> float(net.branches.tap[0])
        1.05
        """
        return edits.with_taps(self, ratio, shift_degree)

    def with_split(
        self,
        bus: Id,
        branches: Iterable[Id],
        gens: Iterable[Id] = (),
        loads: Iterable[Id] = (),
        shunts: Iterable[Id] = (),
        new_bus: Id | None = None,
    ) -> "Network":
        """Return a copy of the grid in which a bus is split into two busbars.

        The second busbar has the same voltage limits, and the named elements move to it. Each busbar must keep two
        closed branches.

        Parameters
        ----------
        bus : int or str
            The id of the bus to split.
        branches : list of int or str
            The ids of the branches that move.
        gens, loads, shunts : list of int or str, optional
            The ids of the generators, loads and shunts that move. The fixed load and the shunt of a bus have the id of
            that bus.
        new_bus : int or str, optional
            The id of the second busbar. By default it is the next unused one.

        Returns
        -------
        Network
            The grid with one more bus.

        Examples
        --------
        >>> import powerforms as pf
        >>> net = pf.load("pglib_opf_case14_ieee")
        >>> len(net.with_split(2, branches=[3, 4], loads=[2]).buses)
        15
        """
        moved = {"branches": branches, "gens": gens, "loads": loads, "shunts": shunts}
        return edits.with_split(self, bus, new_bus, moved)

    @property
    def closed_as_given(self) -> Array:
        """Whether each branch is closed in the grid as given."""
        return ~among(self.given.open, self.branches.id)

    @property
    def idle(self) -> Array:
        """The admittance that each branch leaves at one end while it is open at the other, in rows [from, to]."""
        idle = np.zeros((2, len(self.branches)), complex)
        for row in np.flatnonzero(among(self.given.idle, self.branches.id)):
            idle[:, row] = self.given.idle[self.branches.id[row]]
        idle[0] *= (self.branches.origin[:, 0].real / self.branches.tap) ** 2
        return idle

    @property
    def ties(self) -> tuple[Array, Array]:
        """The ends of the notional links between the anchors, which count as closed in every test of connectivity."""
        anchors = np.flatnonzero(among(self.given.anchors, self.buses.id))
        return np.repeat(anchors[:1], len(anchors[1:])), anchors[1:]

    def bus_positions(self, ids: Iterable[Id]) -> Array:
        """Find buses in the arrays of `buses`.

        Parameters
        ----------
        ids : list of int or str
            The source's ids. A pandapower bus may be given as "bus:3" or as 3.

        Returns
        -------
        numpy.ndarray
            The position of each bus. Buses that a closed switch joins have the same one.

        Examples
        --------
        >>> import powerforms as pf
        >>> pf.load("pglib_opf_case5_pjm").bus_positions([5, 2]).tolist()
        [4, 1]
        """
        if isinstance(ids, str | int):
            raise InputError(f"bus ids come as a list, not as {ids!r}")
        listed = list(zip(self.listing.id.tolist(), self.listing.position.tolist(), strict=True))
        known = {str(label).removeprefix("bus:").strip(): at for label, at in listed}
        known |= {str(label): at for label, at in listed}
        ids = list(ids)
        if unknown := [label for label in ids if str(label) not in known]:
            raise InputError(f"{self.name} has no bus {some(unknown)}; ids look like {listed[0][0]}")
        if dead := [label for label in ids if known[str(label)] < 0]:
            raise InputError(f"these buses of {self.name} are not energised: {some(dead)}")
        return np.array([known[str(label)] for label in ids], int)

    def branch_mask(self, ids: Iterable[Id]) -> Array:
        """Return a mask of the named branches.

        Parameters
        ----------
        ids : list of int or str
            The ids of branches of this network. An id may also be given as text, and without its padding.

        Returns
        -------
        numpy.ndarray of bool
            An entry for each of `branches`, which is True at the named ones.

        Examples
        --------
        >>> import powerforms as pf
        >>> pf.load("pglib_opf_case5_pjm").branch_mask([1, "3"]).tolist()
        [True, False, True, False, False, False]
        """
        if isinstance(ids, str | int):
            raise InputError(f"branch ids come as a list, not as {ids!r}")
        position = {str(label).strip(): row for row, label in enumerate(self.branches.id)}
        mask = np.zeros(len(self.branches), bool)
        for label in ids:
            if str(label).strip() not in position:
                raise InputError(f"{self.name} has no branch {label} in service")
            mask[position[str(label).strip()]] = True
        return mask

    def switchable_mask(self, ids: Iterable[Id] | None) -> Array:
        """Return a mask of the branches that a plan may switch. Naming one that cannot be switched is an error.

        Parameters
        ----------
        ids : list of int or str, "switches" or None
            The ids of the branches. None selects all that can be switched, and "switches" those that have a switch.

        Returns
        -------
        numpy.ndarray of bool
            An entry for each of `branches`, which is True at the selected ones.

        Examples
        --------
        >>> import powerforms as pf
        >>> int(pf.load("pglib_opf_case5_pjm").switchable_mask(None).sum())
        6
        """
        mask = self.branches.switchable
        if isinstance(ids, str) and ids == "switches":
            mask = mask & among(self.given.with_switch, self.branches.id)
        elif ids is not None:
            mask = self.branch_mask(ids)
        for label in self.branches.id[mask & ~self.branches.switchable]:
            raise InputError(f"branch {label} is no line, two-winding transformer or impedance, and cannot be switched")
        return mask

    def fingerprint(self) -> str:
        """Return a digest of all the grid's data that a result can depend on, whatever the order of its rows.

        The name, the notes and the coordinates are left out. Branches that are out of service count by their ids only,
        until a problem takes them in.

        Returns
        -------
        str
            The digest, in hexadecimal digits.

        Examples
        --------
        >>> import powerforms as pf
        >>> net = pf.load("pglib_opf_case5_pjm")
        >>> net.fingerprint() == net.with_load(1.1).fingerprint()
        False
        """
        return fingerprint(self)
