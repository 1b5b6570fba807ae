import numpy as np
import pytest
from grids import RELAXATIONS, case, name_of

import powerforms as pf


def feeder():
    """The far bus draws 75 Mvar over a weak line, which the band lets bring in only a few."""
    grid = case([0, 10], [(1, 100, 10)], [(1, 2, 0.4, 0, 30)])
    grid["bus"][1, 3] = 75
    return grid


@pytest.mark.parametrize("formulation", [pf.ACPolar(), *RELAXATIONS], ids=name_of)
@pytest.mark.parametrize(("size", "devices"), [(0.3, 3), (0.4, 2)])
def test_the_fewest_devices(formulation, size, devices):
    solution = pf.CAP(feeder(), formulation, device_size=size).solve(workers=1, work_limit=0.5)
    assert solution.objective == devices
    assert solution.lower_bound == (None if solution.ac_feasible else devices)
    assert solution.devices.capacitors.to_dict() == {2: devices}


def test_a_certified_plan_is_a_power_flow_within_the_band(tmp_path):
    grid = feeder()
    grid["bus"][1, 3] = -50
    solution = pf.certify(pf.CAP, grid, workers=1)
    assert (solution.status, solution.objective, solution.lower_bound) == ("optimal", 2, 2)
    assert solution.devices.inductors[2] == 2
    voltage = solution.bus.vm_pu * np.exp(1j * np.radians(solution.bus.va_degree))
    arriving = voltage[2] * np.conj((voltage[1] - voltage[2]) / (0.04 + 0.4j) - 0.01j * voltage[2])
    assert 100 * arriving == pytest.approx(10 - 50j - 1j * solution.devices.q_mvar[2], abs=1e-3)
    assert solution.bus.vm_pu.between(0.99 - 1e-6, 1.01 + 1e-6).all()
    assert pf.certify(pf.CAP, grid, start=solution, workers=1).history[0][1] == 2


def test_infeasibility_is_proven():
    grid = case([0, 100], [(1, 300, 10)], [(1, 2, 0.4, 0, 20)])
    solution = pf.certify(pf.CAP, grid, workers=1)
    assert (solution.status, solution.violations.limit.tolist()) == ("infeasible", ["greatest angle"])


def test_dc_is_refused_with_the_reason():
    with pytest.raises(pf.InputError, match="reactive power, and DC has none"):
        pf.CAP(feeder(), pf.DC())
