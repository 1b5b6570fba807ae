"""The code of docs/security.md as it was released. It must go on running unchanged."""

import powerforms as pf

net = pf.load("pglib_opf_case5_pjm")
dispatch = pf.OPF(net, security="strict").solve()  # preventive security-constrained OPF
plan = pf.certify(pf.OTS, net, security="meshed", max_open=2, gap=0.01)

print(dispatch.objective, plan.actions, plan.new_bridges)
print(pf.contingencies(net, plan))
print(pf.sweep_actions(net, max_open=1, security="meshed", gap=0.01))
