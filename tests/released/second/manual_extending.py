"""The code of docs/extending.md as it was released. It must go on running unchanged."""

import cvxpy as cp
import numpy as np

import powerforms as pf


class CosineFloor(pf.SOC):
    def constraint_voltage(self, model, z):
        """wr ≥ y vm_min,i vm_min,j cos(widest angle), where that cosine is positive."""
        super().constraint_voltage(model, z)
        pairs, floor = model.pairs, model.network.buses.vm_min
        widest = np.maximum(-pairs.angle_min, pairs.angle_max)
        least = floor[pairs.from_bus] * floor[pairs.to_bus] * np.cos(widest)
        at = np.flatnonzero(widest < np.pi / 2)
        model.add("cosine floor", model.wr[at] >= cp.multiply(least, pairs.status)[at])


print(pf.check_formulation(CosineFloor(), samples=10))
print(pf.compare("pglib_opf_case5_pjm", [pf.OPF, pf.OTS], [pf.SOC(), CosineFloor()]))

problem = pf.OTS("pglib_opf_case5_pjm", pf.QCExtremePoint())
model = problem.build()
model.add("keep branch 5", model.z[4] == 1)
model.add("reserve", cp.sum(model.pg[:2]) <= 1.5)
print(problem.solve(model=model), model.pg.value)


class HostingCapacity(pf.Problem):
    """The most load, in MW, that the second bus can take on."""

    def define(self, model):
        buses = len(model.network.buses)
        added = model.variable("added", buses, lower=0, upper=20 * (np.arange(buses) == 1))
        self.formulation.add_power_flow(model, p_extra=-added)
        model.minimize(-model.network.base_mva * cp.sum(added))


print(pf.certify(HostingCapacity, "pglib_opf_case5_pjm", gap=0.01))


class TwoHours(pf.Problem):
    def define(self, model):
        night, noon = model.state("night", model.network.with_load(0.7)), model.state("noon")
        for hour in (night, noon):
            self.formulation.add_power_flow(hour)
        model.add("ramp", noon.pg - night.pg <= 1)
        model.minimize(self.formulation.cost(night) + self.formulation.cost(noon))


day = TwoHours("pglib_opf_case5_pjm").solve()
print(day.states["noon"].gen, day.variables["night/pg"], day.duals["ramp"])
