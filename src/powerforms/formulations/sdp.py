"""The semidefinite relaxation, on the cliques of a chordal extension."""

from collections import defaultdict

import attrs
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, selection
from powerforms.formulations.lifted import STRETCH, magnitude_range, nominal_angles
from powerforms.formulations.pairs import Products
from powerforms.formulations.soc import SOC
from powerforms.model.model import Model
from powerforms.network import graph
from powerforms.network.point import Point


@attrs.frozen(eq=False)
class Gram:
    """The products V_i conj(V_j) that a model holds, whatever the status. That of (j, i) is the conjugate."""

    buses: int
    keys: Array  # i · buses + j
    entries: cp.Expression  # the real parts, then the imaginary ones

    def holds(self, tail: Array, head: Array) -> Array:
        """Return whether the model has the voltage product of each of these pairs of buses."""
        return np.isin(tail * self.buses + head, self.keys) | np.isin(head * self.buses + tail, self.keys)

    def rows(self, tail: Array, head: Array) -> sp.sparray:
        """Return the complex matrix that maps `entries` to the voltage products of these pairs of buses."""
        key, order, size = tail * self.buses + head, np.argsort(self.keys, kind="stable"), len(self.keys)
        direct = np.isin(key, self.keys)
        at = order[np.searchsorted(self.keys, np.where(direct, key, head * self.buses + tail), sorter=order)]
        return selection(at, 2 * size) + sp.diags_array(np.where(direct, 1j, -1j)) @ selection(at + size, 2 * size)


class SDP(SOC):
    """The semidefinite relaxation, in which the matrix of all products V_i conj(V_j) is positive semidefinite.

    The constraint is stated on each clique of a chordal extension of the grid, in addition to those of `SOC`.

    Parameters
    ----------
    lifted_cuts : bool, default True
        Whether to add the two lifted nonlinear cuts of Bestuzheva et al.

    Examples
    --------
    >>> import powerforms as pf
    >>> round(pf.OPF("pglib_opf_case5_pjm", pf.SDP()).solve().objective, -2)
    16600.0
    """

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create the lifted variables, and a voltage product for each switchable pair while it is open.

        That product is the share with status 1 - y, which carries no flow.
        """
        super().variable_voltage(model, z)
        pairs, at = model.pairs, np.flatnonzero(model.pairs.switchable)
        closed = model.pair_products[at]
        model.cache["open products"] = Products(
            status=1 - closed.status,
            w_from=model.w[closed.from_bus] - closed.w_from,
            w_to=model.w[closed.to_bus] - closed.w_to,
            real=model.variable("open wr", len(at)),
            imag=model.variable("open wi", len(at)),
            from_bus=closed.from_bus,
            to_bus=closed.to_bus,
            angle_min=pairs.open_min[at],
            angle_max=pairs.open_max[at],
        )
        model.shares.append(model.cache["open products"])

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add the constraints of SOC and the semidefinite constraints."""
        super().constraint_voltage(model, z)
        self.constraint_semidefinite(model, z)

    def constraint_semidefinite(self, model: Model, z: cp.Expression) -> None:
        """Add [[Re W, -Im W], [Im W, Re W]] ⪰ 0 on each clique (Hijazi et al., (41))."""
        pairs, buses, when_open = model.pairs, len(model.network.buses), model.cache["open products"]
        groups = _cliques(model, self._also_joined(model))
        if not groups:
            return
        # Entry (i, j) is found by its key among the diagonal, the pairs and the fill-in.
        known = np.r_[np.arange(buses) * (buses + 1), pairs.from_bus * buses + pairs.to_bus]
        wanted = np.unique(np.concatenate([(group[:, :, None] * buses + group[:, None]).ravel() for group in groups]))
        tail, head = np.divmod(wanted, buses)
        new = (tail < head) & ~np.isin(wanted, known) & ~np.isin(head * buses + tail, known)
        reach = magnitude_range(model, tail[new], head[new])[1]
        fill = [model.variable(name, new.sum(), -reach, reach) for name in ("fill wr", "fill wi")]
        spread = selection(np.flatnonzero(pairs.switchable), len(pairs)).T
        real = cp.hstack([model.w, model.wr + spread @ when_open.real, fill[0]])
        imag = cp.hstack([np.zeros(buses), model.wi + spread @ when_open.imag, fill[1]])
        gram = model.cache["gram"] = Gram(buses, np.r_[known, wanted[new]], cp.hstack([real, imag]))
        for group in groups:
            values = gram.rows(*(side.ravel() for side in np.broadcast_arrays(group[:, :, None], group[:, None])))
            shape = len(group), 2 * group.shape[1], 2 * group.shape[1]
            matrices = _real_form(_stretch(nominal_angles(model)[group]) @ values, *group.shape) @ gram.entries
            model.add("semidefinite", cp.PSD(cp.reshape(matrices, shape, order="F")))

    def lift(self, model: Model, point: Point) -> list[tuple[cp.Expression, Array]]:
        """Return the expressions and their values at an AC point, including the products within the cliques.

        A product of two buses in different islands stays free, because the islands' angles are unrelated.
        """
        lifted = super().lift(model, point)
        if (gram := model.cache.get("gram")) is None:
            return lifted
        branches = model.network.branches.rows(point.closed)
        island = graph.islands(gram.buses, branches.from_bus, branches.to_bus)[1]
        tail, head = np.divmod(gram.keys, gram.buses)
        product = point.voltage[tail] * point.voltage[head].conj()
        is_known = np.tile(island[tail] == island[head], 2)
        return [*lifted, (gram.entries, np.where(is_known, np.r_[product.real, product.imag], np.nan))]

    def _also_joined(self, model: Model) -> list[tuple[int, int]]:
        """Return further pairs of buses that must share a clique."""
        return []


def _cliques(model: Model, joined: list[tuple[int, int]]) -> list[Array]:
    """Return the maximal cliques of three or more buses, as one array for each size. The cone covers those of two."""
    by_size = defaultdict(list)
    for clique in graph.chordal_cliques(model.pairs.from_bus, model.pairs.to_bus, joined):
        by_size[len(clique)].append(clique)
    return [np.array(cliques) for _, cliques in sorted(by_size.items())]


def _stretch(nominal: Array) -> sp.sparray:
    """Return the map W → T W Tᴴ on the entries of each clique.

    T changes the basis to the clique's first voltage and the differences of the other voltages from it.
    """
    size = nominal.shape[1]
    basis = np.eye(size) * STRETCH**0.25
    basis[:, 0] = -basis[0, 0]
    basis[0, 0] = STRETCH**-0.25
    turns = np.exp(-1j * (nominal[:, :, None] - nominal[:, None])).ravel()
    return sp.kron(sp.eye_array(len(nominal)), sp.csr_array(np.kron(basis, basis))) @ sp.diags_array(turns)


def _real_form(values: sp.sparray, count: int, size: int) -> sp.sparray:
    """Convert rows for the complex entries of each matrix to rows for [[Re, -Im], [Im, Re]], in CVXPY's order."""
    at = np.arange(count * size * size).reshape(count, size, size)
    block = np.block([[at, at + 2 * at.size], [at + at.size, at]])
    rows = sp.vstack([values.real, values.imag, -values.imag], format="csr")[block.ravel(order="F")]
    rows.data[abs(rows.data) < 1e-14] = 0
    rows.eliminate_zeros()
    return rows
