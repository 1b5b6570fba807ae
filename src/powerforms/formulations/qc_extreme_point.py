"""QC with the convex hull of the trilinear terms."""

import cvxpy as cp
import numpy as np

from powerforms.formulations.envelopes import COSINE, value_range
from powerforms.formulations.lifted import voltage_range
from powerforms.formulations.qc import QC, angle_range
from powerforms.formulations.vertices import box_vertices, weighted
from powerforms.model.model import Model


class QCExtremePoint(QC):
    """The QC relaxation in the extreme-point form of Guo, Nagarajan and Bodur.

    It uses the convex hull of each trilinear term, and so is at least as tight as `QCRecursiveMcCormick`.

    Parameters
    ----------
    current, quadratic_envelopes, on_off, lifted_cuts
        As in `QC`.

    Examples
    --------
    >>> import powerforms as pf
    >>> pf.OPF("pglib_opf_case5_pjm", pf.QCExtremePoint()).solve().objective < 17552  # the AC optimum
    True
    """

    def constraint_trilinear(self, model: Model, z: cp.Expression) -> None:
        """Add (vm_i, vm_j, cos, wr) = Σ λ_v (a, b, c, a b c) over the eight vertices, with λ ≥ 0 and Σ λ = y.

        The same is added for sin and wi, and both sets of weights must give the same vm_i vm_j (Guo et al.).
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
