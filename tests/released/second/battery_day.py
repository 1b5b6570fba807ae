"""A day of load with a battery and ramp limits: one state of the grid for each period, in one certified problem."""

import cvxpy as cp
import numpy as np

import powerforms as pf

LOAD, HOURS = [0.55, 0.5, 0.7, 0.9, 0.85, 1.0, 0.95, 0.7], 3
POWER, ENERGY, EFFICIENCY, RAMP = 0.8, 4.0, 0.95, 1.5  # per unit, and per unit hours


class BatteryDay(pf.Problem):
    """The battery stands at the second bus, and ends the day as full as it began."""

    def define(self, model):
        charge, discharge = (model.variable(name, len(LOAD), 0, POWER) for name in ("charge", "discharge"))
        stored = model.variable("stored", len(LOAD), 0, ENERGY)
        before = stored[np.arange(len(LOAD)) - 1]
        model.add("storage", stored == before + HOURS * (EFFICIENCY * charge - discharge / EFFICIENCY))

        periods = [model.state(f"{HOURS * t} h", model.network.with_load(load)) for t, load in enumerate(LOAD)]
        site = 1.0 * (np.arange(len(model.network.buses)) == 1)
        for t, period in enumerate(periods):
            self.formulation.add_power_flow(period, p_extra=site * (discharge[t] - charge[t]))
            if t:
                step = period.pg - periods[t - 1].pg
                model.add("ramps", step <= RAMP, step >= -RAMP)
        model.minimize(HOURS * cp.sum([self.formulation.cost(period) for period in periods]))


if __name__ == "__main__":
    day = pf.certify(BatteryDay, "pglib_opf_case14_ieee__api", gap=0.01)
    print(day)
    print("Stored, MWh:", (100 * day.variables["stored"]).round())
