"""The code of docs/outages.md as it was released. It must go on running unchanged."""

import powerforms as pf

net = pf.load("pglib_opf_case24_ieee_rts")
plan = pf.OPF(net).solve()
rules = {"outages": "all", "enforce_q_limits": True, "slack": "shared"}

table = pf.contingencies(net, plan, **rules)  # a row for each outage
print(table[table.status != "ok"], table.attrs["notes"])
print(pf.violations(net, plan, **rules, tolerance=0.005))  # a row for each limit that an outage breaks
