"""From a PSS/E file to a plan that is no less safe than today, and back to a PSS/E file.

python raw_to_secure_plan.py [GRID.raw]      # without a file, it writes a congested 14-bus grid first
"""

import sys
from pathlib import Path

import pypowsybl as pw

import powerforms as pf


def congested_sample(path):
    net = pw.network.create_ieee14()
    net.update_generators(id=net.get_generators().index, min_p=5 * [0], max_p=[330, 140, 100, 100, 100])
    for side in ("ONE", "TWO"):
        net.create_loading_limits(
            element_id="L2-4-1", side=side, name="RATEA", type="APPARENT_POWER", value=45, acceptable_duration=-1
        )
    net.save(Path(path).resolve(), "PSS/E", {"psse.export.update": "false"})
    return path


grid = pf.load(sys.argv[1] if len(sys.argv) > 1 else congested_sample("ieee14.raw"))

plan = pf.certify(pf.OTS, grid, objective="redispatch", security="no-worse", max_open=1, time_limit=10)
print(plan)
print(pf.contingencies(grid, plan).status.value_counts())
pf.export(grid, plan, "switched.raw")
