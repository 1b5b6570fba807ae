"""The code of docs/closing.md as it was released. It must go on running unchanged."""

import powerforms as pf

plan = pf.certify(pf.OTS, "case33bw", radial=True, objective="losses", gap=0.05)
print(plan.open_branches, plan.closed_branches, plan.saving)
