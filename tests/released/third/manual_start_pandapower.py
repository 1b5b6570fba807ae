"""The code of docs/start-pandapower.md as it was released. It must go on running unchanged."""

import pandapower as pp
import pandapower.networks

import powerforms as pf

net = pandapower.networks.case9()

pf.runopp(net)  # in place of pp.runopp(net): fills the res_* tables
print(net.res_cost, net.res_gen)

print(pf.contingencies(net))  # N-1 at the net's own setpoints, a row for each outage

plan = pf.runots(net, security="best-effort", max_open=2, gap=0.01)  # also chooses lines to open
print(plan, plan.remaining)

pf.apply_plan(net, plan)  # only this changes the net: setpoints, switches and in_service
pp.runpp(net, numba=False)  # pandapower's own power flow now gives the plan
