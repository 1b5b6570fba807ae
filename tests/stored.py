"""The inputs from which the second release made the files under `data/second`."""

import functools

import cvxpy as cp
import pandapower as pp
import pandapower.networks
import pypowsybl as pw
from grids import RING

import powerforms as pf


class TwoHours(pf.Problem):
    """A store at the second bus charges at night, and gives it back at noon."""

    def define(self, model):
        moved = model.variable("moved", 1, lower=0, upper=0.2)
        night, noon = model.state("night", model.network.with_load(0.5)), model.state("noon")
        site = 1.0 * (model.network.buses.id == 2)
        self.formulation.add_power_flow(night, p_extra=-site * moved[0])
        self.formulation.add_power_flow(noon, p_extra=site * moved[0])
        model.add("ramp", noon.pg - night.pg <= 0.5)
        model.minimize(cp.sum([self.formulation.cost(night), self.formulation.cost(noon)]))


def ring():
    return RING


def feeder():
    """Five buses in a chain, and a tie from the source to its loaded end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, 20, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    pp.create_loads(net, [1, 2, 3, 4], [0.5, 1.0, 0.7, 2.0], q_mvar=0.2)
    for at in range(5):
        pp.create_line(net, at, (at + 1) % 5, 3, "NA2XS2Y 1x95 RM/25 12/20 kV")
        pp.create_switch(net, at, at, "l", closed=at < 4)
    return net


def derated_case5():
    net = pandapower.networks.case5()
    net.line.loc[0, "max_loading_percent"] = 50
    return net


def congested_ieee14():
    net = pw.network.create_ieee14()
    net.update_generators(id=net.get_generators().index, min_p=5 * [0], max_p=[330, 140, 100, 100, 100])
    for side in ("ONE", "TWO"):
        net.create_loading_limits(
            element_id="L2-4-1", side=side, name="RATEA", type="APPARENT_POWER", value=45, acceptable_duration=-1
        )
    return net


# By the name of the result: what makes its grid, its problem, and the options.
STORED = {
    "secure": (ring, pf.OTS, {"security": "no-worse", "max_open": 1, "emergency_factor": 1.5}),
    "radial": (feeder, pf.OTS, {"radial": True, "objective": "losses"}),
    "states": (ring, TwoHours, {}),
    "redispatch": (derated_case5, pf.OPF, {"objective": "redispatch"}),
    "pandapower": (pandapower.networks.case5, pf.OTS, {"max_open": 1}),
    "powsybl": (congested_ieee14, pf.OTS, {"objective": "redispatch", "max_open": 1}),
}


def ring_study(resume):
    """Three tables that keep their cells in one file, with the options that the second release brought."""
    problems = [
        functools.partial(pf.OPF, objective="losses"),
        functools.partial(pf.OPF, costs={1: 20, 2: (30, 0.01)}),
        functools.partial(pf.OPF, security="strict", outages=[5], emergency_factor=1.5),
        functools.partial(pf.OTS, security="meshed", max_actions=1, open_cost=5),
        functools.partial(pf.OTS, radial=True, objective="losses"),
    ]
    running = {"resume": resume, "workers": 1, "time_limit": 20}
    return [
        pf.compare(RING, problems, [pf.SOC()], **running),
        pf.compare(RING, [pf.OPF], [pf.ACRectangular(), pf.LPAC(), pf.SOCBranchFlow()], **running),
        pf.sweep_load(RING, [0.9, 1.0], gap=0.02, security="meshed", max_open=1, **running),
    ]
