"""A lever of your own: loads that can be reduced for a price, in the plan or after an outage."""

import attrs
import numpy as np

import powerforms as pf


@attrs.frozen
class ControllableLoad(pf.Lever):
    """The loads at these buses may each be reduced, at their own power factor."""

    buses: list  # the ids of the buses
    share: float = 0.3  # of each load, at most
    price: float = 35.0  # for each MWh that the plan does not serve
    fast_mw: float = 40.0  # how far each load can move in the minutes after an outage
    ramp_mw: float = 30.0  # how far it can move from one hour to the next

    def settings(self, network):
        """Offer one setting for each bus: the MW by which its load is reduced."""
        at = network.bus_positions(self.buses)
        load = network.base_mva * network.buses.load[at]  # in MW + 1j * Mvar, of the period in question
        power_per_mw = load / np.where(load.real > 0, load.real, np.inf)
        return pf.LeverSettings(
            ids=self.buses,
            injections=[{bus: power} for bus, power in zip(self.buses, power_per_mw, strict=True)],
            lower=0,
            upper=self.share * load.real.clip(min=0),
            price_up=self.price,
            corrective=self.fast_mw,
        )

    def add_to_state(self, state, value, previous, hours):
        """Limit the ramp: |value - previous| ≤ ramp_mw · hours."""
        if previous is not None:
            most = self.ramp_mw * hours
            state.add("load ramps", value - previous <= most, previous - value <= most)


if __name__ == "__main__":
    grid = pf.load("pglib_opf_case5_pjm")
    lever = ControllableLoad(buses=[2, 4])
    print(pf.check_lever(lever, grid, samples=1))

    # Two hours with switching, secure against the loss of branch 2 or 3.
    outages = [2, 3]
    question = {"levers": [lever], "periods": [0.9, 1.05], "security": "strict", "outages": outages}
    plan = pf.certify(pf.OTS, grid, **question, gap=0.03, work_limit=10, workers=1)
    print(plan)  # plan.levers has a row for each load that is reduced, in the plan or after an outage

    # The outage analysis starts from the reduced loads, and `remedies` may move them further.
    peak = {"state": plan.periods.index[-1], "progress": False}
    print(pf.contingencies(grid, plan, outages, **peak)[["id", "status", "loading_percent"]])
    print(pf.remedies(grid, plan, outages, levers=[lever], **peak)[["id", "status", "remedy"]])
