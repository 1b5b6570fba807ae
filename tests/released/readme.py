"""The code of README.md as it was released. It must go on running unchanged."""

import powerforms as pf

net = pf.load("pglib_opf_case5_pjm")  # or a .m, .mat or .json file, or a pandapower net
plan = pf.certify(pf.OTS, net, time_limit=60)
print(plan.open_branches, plan.saving, plan.gap)

print(pf.OPF(net, pf.QCExtremePoint()).solve().lower_bound)  # any problem with any formulation
