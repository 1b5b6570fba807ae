"""The code of docs/periods.md as it was released. It must go on running unchanged."""

import powerforms as pf

day = pf.OPF("pglib_opf_case5_pjm", periods=[1, 0.9, 0.8, 0.95, 1], ramp=0.1).solve()
print(day.periods, day.in_state(2).gen)

table = {"load_factor": [0.6, 1.0], "gen:5 available": [600, 450], "gen:3 price": [12, 45]}
print(pf.OPF("pglib_opf_case5_pjm", periods=table, hours=12).solve())
