"""QC with the convex hull of the trilinear terms."""

import cvxpy as cp
import numpy as np

from powerforms.formulations.envelopes import COSINE, value_range
from powerforms.formulations.lifted import voltage_range
from powerforms.formulations.qc import QC, angle_range
from powerforms.formulations.vertices import box_vertices, weighted
from powerforms.model.model import Model


class QCExtremePoint(QC):
    """Guo, Nagarajan and Bodur's extreme-point form. It is at least as tight as recursive McCormick."""

    def constraint_trilinear(self, model: Model, z: cp.Expression) -> None:
        """(vm_i, vm_j, cos, wr) = Σ λ_v (a, b, c, a b c) over the eight vertices, with λ ≥ 0 and Σ λ = y.

        Likewise for sin and wi. Both sets of weights give the same vm_i vm_j. Guo et al.
        """
        pairs = model.pairs
        voltages = voltage_range(model, pairs.from_bus), voltage_range(model, pairs.to_bus)
        magnitudes = []
        for name, product, factor, phase in (("cos", model.wr, model.cos, COSINE), ("sin", model.wi, model.sin, 0)):
            lower, upper = np.array([*voltages, value_range(angle_range(model), phase)]).transpose(1, 2, 0)
            a, b, c = box_vertices(lower, upper).transpose(2, 0, 1)
            weights = model.variable(f"{name} weights", a.size, lower=0)
            links = (
                (pairs.status, np.ones_like(a)),
                (model.vm_from, a),
                (model.vm_to, b),
                (factor, c),
                (product, a * b * c),
            )
            model.add("extreme points", *(value == weighted(vertices, weights) for value, vertices in links))
            magnitudes.append(weighted(a * b, weights))
        model.add("extreme points", magnitudes[0] == magnitudes[1])
