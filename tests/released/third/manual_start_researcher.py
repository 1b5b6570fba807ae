"""The code of docs/start-researcher.md as it was released. It must go on running unchanged."""

import cvxpy as cp

import powerforms as pf

case = "pglib_opf_case5_pjm"
print(pf.OPF(case, pf.ACPolar()).solve().objective)  # a local optimum
print(pf.OTS(case, pf.QCExtremePoint()).solve().lower_bound)  # a mixed-integer relaxation
print(pf.certify(pf.OTS, case, gap=0.01))  # a plan and a bound together


class NoNegativeLosses(pf.SOC):
    def constraint_voltage(self, model, z):
        """p_from + p_to ≥ 0 on each branch."""
        super().constraint_voltage(model, z)
        model.add("losses", model.p_from + model.p_to >= 0)


class Reserve(pf.OPF):
    def define(self, model):
        super().define(model)
        model.add("reserve", cp.sum(model.pg[:2]) <= 1.5)


print(pf.compare(case, [pf.OPF, Reserve], [pf.SOC(), NoNegativeLosses(), pf.QCCycles()]))
