"""A switching problem with its own objective: by how much can all load grow, with at most two lines opened?"""

import cvxpy as cp

import powerforms as pf


class Headroom(pf.Problem):
    """The objective is the growth in per cent, negated."""

    def define(self, model):
        z, growth = model.branch_status(), model.variable("growth", 1, lower=0, upper=1)
        model.add("two openings", cp.sum(1 - z) <= 2)
        added = model.network.buses.load
        self.formulation.add_power_flow(model, z, p_extra=-added.real * growth[0], q_extra=-added.imag * growth[0])
        model.minimize(-100 * growth[0])


if __name__ == "__main__":
    plan = pf.certify(Headroom, "pglib_opf_case5_pjm", gap=0.01)
    print(plan)
    print(f"The load may grow by {plan.variables['growth'][0]:.1%}, and by no more than {-plan.lower_bound:.1f}%.")
