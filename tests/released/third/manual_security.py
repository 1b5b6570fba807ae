"""The code of docs/security.md as it was released. It must go on running unchanged."""

import powerforms as pf

net = pf.load("pglib_opf_case5_pjm")
rules = {"outages": "all", "enforce_q_limits": True, "slack": "shared"}

dispatch = pf.OPF(net, security="strict").solve()  # preventive security-constrained OPF
plan = pf.certify(pf.OTS, net, security="best-effort", max_open=2, gap=0.01, **rules)

print(dispatch.objective, plan.actions, plan.violation_mva, plan.remaining)
print(pf.sweep_actions(net, max_open=1, security="meshed", gap=0.01))
