"""Two strengthenings in one formulation, by inheritance alone."""

import powerforms as pf


class CyclesAndSDP(pf.QCCycles, pf.SDP):
    """Every hook calls `super()`, so this has the constraints of both."""


if __name__ == "__main__":
    table = pf.compare("pglib_opf_case3_lmbd__sad", [pf.OPF], [pf.QCCycles(), pf.SDP(), CyclesAndSDP()])
    print(table[["formulation", "lower_bound", "gap"]])
