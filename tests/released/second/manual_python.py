"""The code of docs/python.md as it was released. It must go on running unchanged."""

import powerforms as pf

net = pf.load("pglib_opf_case5_pjm")

plan = pf.OPF(net).solve()  # the AC model, to a local optimum
relaxed = pf.OTS(net, pf.QCExtremePoint(), max_open=2).solve()  # one convex model, to a bound
best = pf.certify(pf.OTS, net, time_limit=30, gap=0.005)  # a plan and a bound together

print(plan.objective, relaxed.lower_bound, best.open_branches, best.gap)
print(best.bus, best.gen, best.branch)

best.save("plan.json")
again = pf.Solution.load("plan.json")
pf.export(net, again, "switched.m")

print(pf.diagnose(net.with_load(1.5)))

bounds = pf.tighten(pf.OTS(net, pf.QCExtremePoint()), cutoff=best.objective * 1.0001)
print(bounds.voltage_reduction, bounds.angle_reduction, bounds.free_lines)
print(bounds.bus, bounds.branch)
print(pf.OTS(net, pf.QCCycles(), bounds=bounds).solve())

table = pf.compare([net], problems=[pf.OPF, pf.OTS], formulations=[pf.SOC(), pf.QCCycles()])
pf.write_table(table, "table.tex")  # or .csv, .md
levels = pf.sweep_load(net, [0.9, 1.0], gap=0.02)

pf.plot_gaps(table, "gaps.png")
pf.plot_load_sweep(levels, "levels.png")
pf.plot_grid(net, best, "grid.png")
pf.plot_history(best, "history.png")
