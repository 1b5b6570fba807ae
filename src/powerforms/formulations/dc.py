"""The DC approximation."""

import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, some
from powerforms.formulations.angles import variable_pair_angles
from powerforms.formulations.base import Formulation
from powerforms.formulations.on_off import between, switched
from powerforms.formulations.pairs import make_pairs
from powerforms.model.model import Model
from powerforms.network.data import Branches


class DC(Formulation):
    """The DC approximation: lossless active power flow at unit voltage.

    The flow is p = z b (θ - shift), where -b is the series susceptance. Tap ratios are ignored, as in PowerModels. The
    objective is neither a bound nor the cost of an AC-feasible plan.

    Examples
    --------
    >>> import powerforms as pf
    >>> round(pf.OPF("pglib_opf_case5_pjm", pf.DC()).solve().objective)
    17480
    """

    kind = "approximation"
    has_reactive_power = False

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create the bus angles, and fix all voltage magnitudes at 1 pu."""
        limits = model.network.branches.angle_min, model.network.branches.angle_max
        model.pairs = make_pairs(model, model.network, z, model.switchable, limits)
        model.va = variable_pair_angles(model)
        model.w = model.vm = cp.Constant(np.ones(len(model.network.buses)))

    def variable_flow(self, model: Model, z: cp.Expression) -> None:
        """Set p = z b (θ - shift), where -b is the series susceptance: PowerModels' DC model, with phase shifts."""
        branches, pairs = model.network.branches, model.pairs
        reach = np.maximum(-pairs.open_min, pairs.open_max)[pairs.of_branch]
        difference = model.va[branches.from_bus] - model.va[branches.to_bus]
        limits = branches.angle_min, branches.angle_max
        angle = switched(model, "branch angle", difference, z, model.switchable, limits, (-reach, reach))
        model.cache["susceptance"] = susceptance = self._susceptance(branches)
        model.p_from = cp.multiply(susceptance, angle - cp.multiply(branches.shift, z))
        model.p_to = -model.p_from

    def _susceptance(self, branches: Branches) -> Array:
        return -branches.series.imag

    def constraint_thermal_limits(self, model: Model, z: cp.Expression) -> None:
        """Add |p| ≤ z · rating."""
        rating = np.minimum(model.network.branches.rating_from, model.network.branches.rating_to)
        at = np.flatnonzero(np.isfinite(rating))
        model.add("thermal limits", *between(model.p_from[at], (-rating[at], rating[at]), z[at]))

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Add angle_min ≤ θ ≤ angle_max for unswitchable branches. The on/off angle already limits the others."""
        branches, at = model.network.branches, np.flatnonzero(~model.switchable)
        difference = model.va[branches.from_bus[at]] - model.va[branches.to_bus[at]]
        model.add("angle limits", *between(difference, (branches.angle_min[at], branches.angle_max[at]), z[at]))


class TappedDC(DC):
    """The DC model of MATPOWER and pandapower: b = 1 / (x tap), whatever the resistance."""

    def _susceptance(self, branches: Branches) -> Array:
        reactance = (1 / np.where(branches.series == 0, np.nan, branches.series)).imag
        if len(resistors := branches.id[reactance == 0]):
            raise InputError(f"the DC model needs a reactance, and these have none: {some(resistors)}")
        return np.nan_to_num(1 / (reactance * branches.tap))
