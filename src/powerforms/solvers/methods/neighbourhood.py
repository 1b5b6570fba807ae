"""Small relaxations of a large conic model: the rows near some columns are kept, and all others are priced.

For a point y of the dual cone, every feasible x has y_far (b_far - a_far x) ≥ 0. So the cost is at least
(c + a_farᵀ y_far) x - b_far y_far, in which the far columns can be put at their best bounds. With the optimal y, the
part has the optimum of the whole.
"""

import attrs
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array, selection
from powerforms.solvers.compilers.conic import Cones, Conic

_LONG = 40  # a row with more entries, such as a count of all actions, makes no neighbours


@attrs.frozen(eq=False)
class Part:
    """A small relaxation of a model, with the columns of the whole model that it keeps."""

    conic: Conic
    columns: Array  # of the whole model


class Neighbourhoods:
    """A builder of small relaxations of one model, from one of its dual points."""

    def __init__(self, conic: Conic, dual: Array) -> None:
        cones = conic.cones
        self._conic, self._dual = conic, cones.project_dual(dual)
        sizes = np.r_[np.ones(cones.zero + cones.nonneg, int), cones.soc, cones.psd * (cones.psd + 1) // 2]
        self._cone = np.repeat(np.arange(len(sizes)), sizes)  # of each row
        varies = sp.diags_array(1.0 * (conic.lower < conic.upper))
        self._holds = sp.csr_array(1.0 * (selection(self._cone, len(sizes)).T @ abs(conic.a) @ varies > 0))
        self._long = np.diff(self._holds.indptr) > _LONG
        short = self._holds[~self._long]
        self._neighbours = sp.csr_array(short.T @ short)

    def around(self, columns: Array, size: int) -> Part:
        """Return the relaxation that keeps about `size` columns around the given ones."""
        conic, cones = self._conic, self._conic.cones
        near = np.zeros(len(conic.c), bool)
        near[columns] = True
        while (room := size - near.sum()) > 0 and (ring := (self._neighbours @ near) * ~near).any():
            near[np.argsort(-ring, kind="stable")[: min(room, np.count_nonzero(ring))]] = True
        inside = self._holds @ ~near == 0
        # A long inequality still holds with its far columns at their best.
        cut = np.flatnonzero(self._long & ~inside & (self._holds @ near > 0))
        cut = cut[(cut >= cones.zero) & (cut < cones.zero + cones.nonneg)]
        inside &= np.diff(self._holds.indptr) > 0
        kept, own = inside[self._cone], np.flatnonzero(near)
        priced = self._dual * ~kept
        reduced = conic.c + conic.transposed[0] @ priced
        rounding = 16 * np.finfo(float).eps * (abs(conic.c) + conic.transposed[1] @ abs(priced))
        reach = np.where(rounding > 0, np.maximum(*map(abs, conic.box)), 0)
        offset = conic.offset - conic.b @ priced + self._least(reduced[None] * ~near)[0] - rounding @ reach
        offset -= 16 * np.finfo(float).eps * abs(conic.b) @ abs(priced)
        fixed = np.where((conic.lower == conic.upper) & ~near, conic.lower, 0)
        zero, nonneg, soc, psd = np.split(inside, np.cumsum([cones.zero, cones.nonneg, len(cones.soc)]))
        rows, edge = conic.a[np.flatnonzero(kept)], self._holds.T @ (~inside & ~self._long) > 0
        part = Conic(
            c=reduced[own],
            offset=float(offset),
            a=rows[:, own],
            b=conic.b[kept] - rows @ fixed,
            cones=Cones(int(zero.sum()), int(nonneg.sum()), cones.soc[soc], cones.psd[psd]),
            lower=np.where(edge, conic.box[0], conic.lower)[own],
            upper=np.where(edge, conic.box[1], conic.upper)[own],
            integers=np.arange(0),
            columns={},
            rows={},
        )
        part.__dict__["box"] = conic.box[0][own], conic.box[1][own]
        room = conic.b[cut] - self._least(conic.a[cut].toarray() * ~near) + 1e-9
        if np.isfinite(room).any():
            part = part.with_inequalities(conic.a[cut[np.isfinite(room)]][:, own], room[np.isfinite(room)])
        return Part(part, own)

    def _least(self, rows: Array) -> Array:
        """Return the minimum of each dense row over the box."""
        return (rows * np.where(rows > 0, self._conic.box[0], np.where(rows < 0, self._conic.box[1], 0))).sum(axis=1)
