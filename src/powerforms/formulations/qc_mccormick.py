"""QC with one McCormick envelope after another."""

import cvxpy as cp

from powerforms.formulations.envelopes import COSINE, value_range
from powerforms.formulations.lifted import magnitude_range, voltage_range
from powerforms.formulations.on_off import mccormick
from powerforms.formulations.qc import QC, angle_range
from powerforms.model.model import Model


class QCRecursiveMcCormick(QC):
    """The QC relaxation as Hijazi, Coffrin and Van Hentenryck state it, with nested McCormick envelopes.

    Parameters
    ----------
    current, quadratic_envelopes, on_off, lifted_cuts
        As in `QC`.

    Examples
    --------
    >>> import powerforms as pf
    >>> round(pf.OPF("pglib_opf_case5_pjm", pf.QCRecursiveMcCormick()).solve().objective, -2)
    15000.0
    """

    def constraint_trilinear(self, model: Model, z: cp.Expression) -> None:
        """Add vv ∈ ⟨vm_i vm_j⟩, wr ∈ ⟨vv cos⟩ and wi ∈ ⟨vv sin⟩ (Hijazi et al., (17) to (19)).

        The brackets denote the McCormick envelope of a product.
        """
        pairs = model.pairs
        first, second = voltage_range(model, pairs.from_bus), voltage_range(model, pairs.to_bus)
        vv, limits = model.variable("vv", len(pairs)), magnitude_range(model, pairs.from_bus, pairs.to_bus)
        model.add("McCormick envelopes", *mccormick(vv, model.vm_from, first, model.vm_to, second, pairs.status))
        for product, factor, phase in ((model.wr, model.cos, COSINE), (model.wi, model.sin, 0)):
            factor_limits = value_range(angle_range(model), phase)
            model.add("McCormick envelopes", *mccormick(product, vv, limits, factor, factor_limits, pairs.status))
