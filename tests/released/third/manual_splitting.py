"""The code of docs/splitting.md as it was released. It must go on running unchanged."""

import powerforms as pf

plan = pf.certify(pf.OTS, "pglib_opf_case30_ieee", splittable="all", max_splits=1, max_open=0, gap=0.05)
print(plan.saving, plan.splits)
