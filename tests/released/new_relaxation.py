"""A new relaxation: SOC with a cap on each branch's current. It serves OPF and OTS unchanged."""

import cvxpy as cp
import numpy as np

import powerforms as pf


class CurrentCap(pf.SOC):
    def constraint_voltage(self, model, z):
        """|I|² ≤ z (rating / vm_min)² at the from end, since |S| = |V| |I|."""
        super().constraint_voltage(model, z)
        branches, own = model.network.branches, model.branch_products
        a, b = branches.y_ff, branches.y_ft
        squared = cp.multiply(abs(a) ** 2, own.w_from) + cp.multiply(abs(b) ** 2, own.w_to)
        squared += 2 * (cp.multiply((a * b.conj()).real, own.real) - cp.multiply((a * b.conj()).imag, own.imag))
        floor = model.network.buses.vm_min[branches.from_bus]
        at = np.flatnonzero(np.isfinite(branches.rating_from) & ~branches.limits_current & (floor > 0))
        model.add("current cap", squared[at] <= cp.multiply((branches.rating_from[at] / floor[at]) ** 2, z[at]))


if __name__ == "__main__":
    print(pf.check_formulation(CurrentCap(), samples=5))
    table = pf.compare("pglib_opf_case3_lmbd__api", [pf.OPF, pf.OTS], [pf.SOC(), CurrentCap()])
    print(table[["problem", "formulation", "lower_bound", "gap"]])
