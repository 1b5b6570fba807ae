"""The code of README.md as it was released. It must go on running unchanged."""

import powerforms as pf

net = pf.load("pglib_opf_case5_pjm")  # or a MATPOWER, PSS/E, CGMES, UCTE or XIIDM file, or a pandapower net
plan = pf.certify(pf.OTS, net, security="meshed", max_open=3, gap=0.01)
print(plan.actions, plan.saving, plan.gap)
print(pf.contingencies(net, plan))  # a row for each outage

print(pf.OPF(net, pf.QCExtremePoint()).solve().lower_bound)  # any problem with any formulation
