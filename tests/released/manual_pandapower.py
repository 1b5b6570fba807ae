"""The code of docs/pandapower.md as it was released. It must go on running unchanged."""

import pandapower as pp
import pandapower.networks

import powerforms as pf

net = pandapower.networks.case5()
pf.runopp(net)  # in place of pp.runopp(net)
print(net.res_cost, net.res_bus.lam_p)

plan = pf.runots(net, max_open=1, gap=0.01)  # res_* now show the switched grid
pf.apply_plan(net, plan)  # only this changes the net itself
pp.runpp(net, numba=False)
