"""The code of docs/remedies.md as it was released. It must go on running unchanged."""

import powerforms as pf

net = pf.load("pglib_opf_case5_pjm")
plan = pf.OPF(net, security="strict", corrective_ramp=0.1).solve()  # 21361.39, against 22896.03 without remedies
print(plan.remedies.redispatch)

today = pf.OPF(net).solve()
table = pf.remedies(net, today, corrective_ramp=0.3, corrective_actions=1, short_term_factor=2)
print(table[["id", "status", "remedy", "remaining_mva"]])
