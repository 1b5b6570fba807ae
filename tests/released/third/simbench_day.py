"""A summer day of a SimBench feeder with PV and batteries, each period confirmed by pandapower's power flow.

It needs `pip install simbench`.
"""

import pandapower as pp
import simbench

import powerforms as pf

MIDSUMMER = 172 * 96 - 4  # SimBench counts quarters of an hour from the first of January, without summer time
PRICES = [80, 70, 140, 40, 20, 60, 180, 110]  # of a MWh from the grid, for every three hours

net = simbench.get_simbench_net("1-LV-rural1--1-sw")
day = pf.read_profiles(net, range(MIDSUMMER, MIDSUMMER + 96)).resample("3h").mean()
del net["profiles"]

# The PV may be curtailed. The batteries leave their profiles, and are dispatched within their ratings.
day = day.rename(columns={f"sgen:{index} p_mw": f"sgen:{index} available" for index in net.sgen.index})
day = day.drop(columns=day.filter(like="storage:").columns)
day["ext_grid:0 price"] = PRICES
pp.create_poly_cost(net, 0, "ext_grid", cp1_eur_per_mw=0)
no_reactive_power = {"min_q_mvar": 0.0, "max_q_mvar": 0.0}
net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw, **no_reactive_power)
net.storage = net.storage.assign(
    controllable=True,
    min_p_mw=-net.storage.sn_mva,
    max_p_mw=net.storage.sn_mva,
    soc_percent=50.0,
    charge_efficiency=0.95,
    discharge_efficiency=0.95,
    **no_reactive_power,
)

plan = pf.OPF(net, periods=day, final_soc="initial").solve()
print(plan)

for period in plan.periods.index:
    pf.apply_plan(net, plan, state=period)
    pp.runpp(net, numba=False)
    state = plan.in_state(period)
    error = abs(net.res_bus.vm_pu.to_numpy() - state.bus.vm_pu.to_numpy()).max()
    assert error < 1e-6
    pv, stored = 1000 * net.res_sgen.p_mw.sum(), 1000 * state.storage.energy_mwh.sum()
    print(f"{period}  PV {pv:5.1f} kW  stored {stored:5.1f} kWh  runpp differs by {error:.0e} pu")
