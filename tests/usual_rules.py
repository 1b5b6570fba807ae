"""The state after any outage by its definition, as one system of equations for SciPy's root finder."""

import numpy as np
from pypower.api import makeYbus
from scipy.optimize import root


def state_after(grid, solution, lost, enforce_q_limits=False, slack="single"):
    """(MVA of each branch, voltage of each bus), or None. `lost` holds rows of branches, and ids such as "gen:2".

    Each bus of the case has one unit at most, and the first unit is at the reference bus.
    """
    bus, branch, gen = grid["bus"].copy(), grid["branch"].copy(), grid["gen"]
    bus[:, 0], branch[:, :2] = bus[:, 0] - 1, branch[:, :2] - 1
    branch[[row - 1 for row in solution.closed_branches], 10] = 1
    branch[[row - 1 for row in (*solution.open_branches, *lost) if not isinstance(row, str)], 10] = 0
    y_bus, y_from, y_to = (each.toarray() for each in makeYbus(100, bus, branch))
    left = [row for row in range(len(gen)) if f"gen:{row + 1}" not in lost]
    at, (q_max, q_min, p_max, p_min) = gen[left, 0].astype(int) - 1, gen[left][:, [3, 4, 8, 9]].T / 100
    before, held, count = solution.gen.p_mw.to_numpy()[left] / 100, solution.bus.vm_pu.to_numpy()[at], len(bus)
    single = np.arange(len(left)) == (0 if 0 in left else np.argmax(p_max - p_min))
    unlimited = (single & (slack == "single")) | (not enforce_q_limits)
    q_min, q_max = np.where(unlimited, -np.inf, q_min), np.where(unlimited, np.inf, q_max)

    def voltage(x):
        return x[:count] * np.exp(1j * np.r_[0, x[count:-1]])

    def mismatch(x):
        v = voltage(x)
        needed = v * (y_bus @ v).conj() + bus[:, 2:4] @ [0.01, 0.01j]
        p, q = needed.real.copy(), needed.imag.copy()
        p[at] -= before + x[-1] * single if slack == "single" else (before + x[-1] * p_max).clip(p_min, p_max)
        q[at] -= (q[at] + 20 * (held - x[at])).clip(q_min, q_max)
        return np.r_[p, q]

    angles = np.radians(solution.bus.va_degree.to_numpy())
    found = root(mismatch, np.r_[solution.bus.vm_pu, angles[1:] - angles[0], 1e-3], method="lm", tol=1e-13)
    if abs(mismatch(found.x)).max() > 1e-8:
        return None
    v, ends = voltage(found.x), branch[:, :2].astype(int).T
    return 100 * np.maximum(abs(v[ends[0]] * (y_from @ v)), abs(v[ends[1]] * (y_to @ v))), abs(v)


def broken_limits(grid, solution, outages, **rules):
    """The MVA of violation by (outage, element, limit). Every outage must have a power flow."""
    rating, found = np.where(grid["branch"][:, 7] > 0, grid["branch"][:, 7], grid["branch"][:, 5]), {}
    for outage in outages:
        mva, vm = state_after(grid, solution, outage if isinstance(outage, tuple) else (outage,), **rules)
        beyond = mva - rating, 1000 * (grid["bus"][:, 12] - vm), 1000 * (vm - grid["bus"][:, 11])
        for limit, values in zip(("rating", "least voltage", "greatest voltage"), beyond, strict=True):
            found |= {(outage, row + 1, limit): values[row] for row in np.flatnonzero(values > 5e-3)}
    return found
