"""The code of docs/lists.md as it was released. It must go on running unchanged."""

import powerforms as pf

case = "pglib_opf_case14_ieee"
table = pf.contingencies(case, outages=[3, "gen:2", (4, 5)])  # the last two branches are lost together
table = pf.contingencies(case, outages={"tower 12": [4, 5], "busbar": "bus:12"})
plan = pf.OPF(case, costs={1: 20, 2: (35, 0.02)}).solve()  # per MWh, and per MW²h
