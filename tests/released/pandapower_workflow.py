"""Optimise a pandapower net, switch it, apply the plan, and confirm it with pandapower's own power flow."""

import pandapower as pp
import pandapower.networks

import powerforms as pf

net = pandapower.networks.case5()

pf.runopp(net)  # in place of pp.runopp(net)
print(f"All lines closed: {net.res_cost:.2f}")
print(net.res_bus[["vm_pu", "lam_p"]])

plan = pf.runots(net, max_open=1, time_limit=20)  # fills res_* and changes nothing else
print(plan)

pf.apply_plan(net, plan)  # now the line is out of service, and the setpoints are the plan's
pp.runpp(net, numba=False)
print(net.res_line[["p_from_mw", "loading_percent"]])
