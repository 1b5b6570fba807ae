"""A new problem: shed as little load as possible. It works with every formulation, and with `certify`."""

import cvxpy as cp

import powerforms as pf


class LoadShedding(pf.Problem):
    """Each bus may shed a share of its load, at constant power factor. The objective is in MW."""

    def define(self, model):
        load = model.network.buses.load
        shed = model.variable("shed", len(load), lower=0, upper=load.real > 0)
        self.formulation.add_power_flow(
            model, p_extra=cp.multiply(load.real, shed), q_extra=cp.multiply(load.imag, shed)
        )
        model.minimize(model.network.base_mva * load.real @ shed)


if __name__ == "__main__":
    net = pf.load("pglib_opf_case5_pjm").with_load(1.6)
    for formulation in (pf.DC(), pf.SOC(), pf.QCCycles(), pf.SDP(), pf.ACPolar()):
        problem = LoadShedding(net, formulation)
        model = problem.build()
        solution = problem.solve(model=model)
        print(f"{solution.formulation:10} {solution.objective:7.2f} MW", model.variables["shed"].value.round(3))
