"""A limit of your own: the reactive power that an area imports, before and after outages, in every period."""

import powerforms as pf


class ReactiveImport(pf.Limit):
    """The reactive power that an area takes from its tie lines.

    The quantity is linear in the branch flows. So it is stated once, and its values in a power flow, its gradient and
    its constraint in every formulation follow from that.
    """

    unit = "Mvar"

    def __init__(self, name, buses, **values):
        super().__init__(name, **values)
        self.buses = buses

    def quantity(self, flows):
        branches, is_inside = flows.network.branches, flows.at_buses(self.buses)
        starts_inside, ends_inside = is_inside[branches.from_bus], is_inside[branches.to_bus]
        leaving = starts_inside * (1 - ends_inside)
        arriving = ends_inside * (1 - starts_inside)
        return -(leaving @ flows.q_from + arriving @ flows.q_to)  # q_from and q_to flow into the branch


if __name__ == "__main__":
    grid = pf.load("pglib_opf_case14_ieee")
    low_voltage = range(6, 15)
    limit = ReactiveImport("Town", low_voltage, upper={"0": 0, "1": 3}, upper_after_outage=2)
    print(pf.check_limit(limit, grid, samples=2))

    study = {"periods": [0.7, 0.9], "security": "strict", "outages": [3, 6, 7], "switchable": [5, 19], "max_open": 1}
    plan = pf.certify(pf.OTS, grid, limits=[limit], **study, gap=0.01, time_limit=30)
    print(plan)
    print(plan.limits[["state", "value", "upper", "worst", "worst_outage"]])

    # The outage analysis checks a plan's own limits, and any further one that it is given.
    stricter = ReactiveImport("Town, stricter", low_voltage, upper=1)
    print(pf.violations(grid, plan, study["outages"], limits=[stricter]).to_string())
