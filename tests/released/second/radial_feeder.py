"""Move the open points of a pandapower feeder to cut its losses, confirm them with `runpp`, and draw the plan."""

import pandapower as pp
import pandapower.networks

import powerforms as pf

net = pandapower.networks.case33bw()

plan = pf.runots(net, radial=True, objective="losses", gap=0.1)  # switchable="switches" keeps to what has a switch
print(plan)
pf.plot_grid(net, plan, "feeder.png")

pf.apply_plan(net, plan)
pp.runpp(net, numba=False)
print(f"Losses by runpp: {1000 * net.res_line.pl_mw.sum():.2f} kW")
