"""QC with lifted constraints on the short cycles of the grid."""

from typing import Literal

import attrs
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.basics.validators import as_tuple, one_of, some_of
from powerforms.formulations.cycle_cuts import Separator, separate_cycles
from powerforms.formulations.cycles import Cycles, find_cycles
from powerforms.formulations.on_off import mccormick, switched
from powerforms.formulations.qc_extreme_point import QCExtremePoint
from powerforms.formulations.vertices import box_vertices, weighted
from powerforms.model.model import Model
from powerforms.runtime.parallel import active_pool
from powerforms.runtime.shipping import Shared

_CHUNK = 200  # cycles in one task; fewer are separated in this process


@attrs.frozen(slots=False, kw_only=True)
class QCCycles(QCExtremePoint):
    """The QC relaxation with the cycle constraints of Guo, Nagarajan and Bodur.

    The constraints state that the angles add up to zero around each short cycle whose pairs are all closed.

    Parameters
    ----------
    method : {"cuts", "extreme_point", "mccormick"}, default "cuts"
        "extreme_point" states the hull of each cycle's identities in full, and "cuts" reaches the same bound by cutting
        planes. "mccormick" relaxes each product on its own.
    lengths : tuple of int, default (3, 4)
        The lengths of the cycles to constrain: 3, 4 or both.
    spaces : tuple of str, default ("cs", "w")
        The variables in which the identities are stated: "cs" for cosines and sines, and "w" for voltage products.
    current, quadratic_envelopes, on_off, lifted_cuts
        As in `QC`.

    Examples
    --------
    >>> import powerforms as pf
    >>> triangles = pf.QCCycles(method="mccormick", lengths=[3])
    >>> pf.OPF("pglib_opf_case5_pjm", triangles).solve().objective < 17552  # the AC optimum
    True
    """

    method: Literal["cuts", "extreme_point", "mccormick"] = attrs.field(
        default="cuts", validator=one_of("cuts", "extreme_point", "mccormick")
    )
    lengths: tuple[int, ...] = attrs.field(default=(3, 4), converter=as_tuple, validator=some_of(3, 4))
    spaces: tuple[str, ...] = attrs.field(default=("cs", "w"), converter=as_tuple, validator=some_of("cs", "w"))

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add the constraints of QC, and those of the cycles unless they are left to cutting planes."""
        super().constraint_voltage(model, z)
        if self.method != "cuts":
            self.constraint_cycles(model, z)

    def constraint_cycles(self, model: Model, z: cp.Expression) -> None:
        """Add relaxations of E_ij E_jk = E_ik and W_ij W_jk = w_j W_ik on triangles, and their analogues on 4-cycles.

        They hold for the coordinates times an indicator y_C, with y_C ≤ y_e and 1 - y_C ≤ Σ (1 - y_e). Guo et al.
        """
        for cycles in find_cycles(model, self.lengths, self.spaces):
            free, (low, high) = model.pairs.switchable[cycles.edges].sum(axis=1) > 0, cycles.open_range
            closed = model.variable(f"status of {cycles.name}", len(free), ~free, 1)
            edges = [model.pairs.status[column] for column in cycles.edges[free].T]
            model.add(
                "cycle status",
                *(closed[free] <= edge for edge in edges),
                1 - closed[free] <= sum(1 - edge for edge in edges),
            )
            box = zip(cycles.identities.lower.T, cycles.identities.upper.T, strict=True)
            x = [
                switched(
                    model,
                    f"{cycles.name}, coordinate {k}",
                    cycles.coordinate(k),
                    closed,
                    free,
                    on,
                    (low[:, k], high[:, k]),
                )
                for k, on in enumerate(box)
            ]
            (_by_extreme_points if self.method == "extreme_point" else _by_mccormick)(model, cycles, x, closed)

    def separate(self, model: Model) -> bool:
        """Add the violated cuts a @ x ≤ b + M Σ (1 - y_e), and return whether there were any.

        Each cut is a facet of a cycle's polytope, and is released when a pair of the cycle opens (Guo et al.).
        """
        found = super().separate(model)
        if self.method != "cuts":
            return found
        if "cycles" not in model.cache:
            groups = find_cycles(model, self.lengths, self.spaces)
            model.cache["cycles"] = [
                (group, Separator(group.identities), Shared(Separator, group.identities)) for group in groups
            ]
        for cycles, here, elsewhere in model.cache["cycles"]:
            points = cycles.sign * cycles.source.value[cycles.entry]
            closed = (model.pairs.status.value[cycles.edges] > 0.999).all(axis=1)
            at = np.flatnonzero(closed & (abs(cycles.identities.residuals(points)).max(axis=1) > 1e-7))
            if len(at) <= _CHUNK or active_pool().is_inline:
                cuts = separate_cycles(here, at, points[at])
            else:
                tasks = [(elsewhere, chunk, points[chunk]) for chunk in np.array_split(at, len(at) // _CHUNK + 1)]
                cuts = [cut for reply in active_pool().map(separate_cycles, tasks) for cut in reply]
            if cuts:
                _add_cuts(model, cycles, *map(np.array, zip(*cuts, strict=True)))
                found = True
        return found


def _by_extreme_points(model: Model, cycles: Cycles, x: list[cp.Expression], closed: cp.Expression) -> None:
    """Add x = Σ λ_v v and Σ λ_v residual(v) = 0 over the vertices v of the box, with λ ≥ 0 and Σ λ = y_C."""
    vertices = box_vertices(cycles.identities.lower, cycles.identities.upper)
    weights = model.variable(f"weights of {cycles.name}", vertices[..., 0].size, lower=0)
    model.add(
        "cycles",
        weighted(np.ones(vertices.shape[:2]), weights) == closed,
        *(weighted(values, weights) == value for values, value in zip(np.moveaxis(vertices, 2, 0), x, strict=True)),
        *(weighted(values, weights) == 0 for values in np.moveaxis(cycles.identities.residuals(vertices), 2, 0)),
    )


def _by_mccormick(model: Model, cycles: Cycles, x: list[cp.Expression], closed: cp.Expression) -> None:
    """Add the identities in linear form, with a variable in its McCormick envelope for each product x_a x_b."""
    identities = cycles.identities
    quadratic = np.triu(identities.quadratic + identities.quadratic.transpose(0, 2, 1))
    ranges = list(zip(identities.lower.T, identities.upper.T, strict=True))
    products = {}
    for a, b in np.argwhere(quadratic.any(axis=0)):
        products[a, b] = model.variable(f"{cycles.name}, product {a} {b}", closed.size)
        model.add("cycles", *mccormick(products[a, b], x[a], ranges[a], x[b], ranges[b], closed))
    for square, line in zip(quadratic, identities.linear, strict=True):
        terms = [square[key] * product for key, product in products.items() if square[key]]
        model.add("cycles", sum(terms + [line[k] * x[k] for k in np.flatnonzero(line)]) == 0)


def _add_cuts(model: Model, cycles: Cycles, at: Array, slope: Array, limit: Array) -> None:
    size = np.maximum(abs(slope).max(axis=1), 1)
    slope, limit = slope / size[:, None], limit / size
    low, high = (side[at] for side in cycles.open_range)
    release = np.maximum(np.maximum(slope * low, slope * high).sum(axis=1) - limit, 0)

    def rows(values: Array, columns: Array, width: int) -> sp.csr_array:
        return sp.csr_array(
            (values.ravel(), columns.ravel(), np.arange(len(at) + 1) * columns.shape[1]), (len(at), width)
        )

    left = rows(slope * cycles.sign[at], cycles.entry[at], cycles.source.size) @ cycles.source
    opened = rows(np.ones(cycles.edges[at].shape), cycles.edges[at], len(model.pairs)) @ (1 - model.pairs.status)
    model.add("cycle cuts", left <= limit + cp.multiply(release, opened))
