"""The code of docs/report.md as it was released. It must go on running unchanged."""

import powerforms as pf

net = pf.load("pglib_opf_case5_pjm")
plan = pf.OTS(net, max_open=1).solve()
print(pf.switching_steps(net, plan))
pf.report(net, plan, "plan.html")
