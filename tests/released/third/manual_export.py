"""The code of docs/export.md as it was released. It must go on running unchanged."""

import pandapower
import pandapower.networks

import powerforms as pf

net = pandapower.networks.case9()
plan = pf.OPF(net).solve()
pf.apply_plan(net, plan)
pandapower.runpp(net, numba=False)  # gives the plan's voltages and flows

grid = pf.load("pglib_opf_case14_ieee").with_load(0.9)
pf.export(grid, pf.OPF(grid).solve(), "light_load.m")
