"""The code of docs/taps.md as it was released. It must go on running unchanged."""

import powerforms as pf

plan = pf.OPF("pglib_opf_case30_ieee", taps="all").solve()
print(plan.taps, plan.saving)
