"""The base of all relaxations: voltage products become variables, and power flow becomes linear in them."""

import attrs
import cvxpy as cp
import numpy as np

from powerforms.basics.arrays import Array
from powerforms.basics.validators import flag
from powerforms.formulations.base import Formulation, add_thermal_limit, branch_ends, branch_flows
from powerforms.formulations.on_off import Range, between, replaced, rotated_cone, switched
from powerforms.formulations.pairs import Products, branch_angle_limits, make_pairs
from powerforms.model.model import Model
from powerforms.network.point import Point

# Neighbouring voltages are nearly equal, so a cone in their products is very thin. Written in their sum and in their
# difference, scaled apart by this factor, it is the same set, and Clarabel converges where it otherwise stalls.
STRETCH = 30.0


@attrs.frozen(slots=False, kw_only=True)
class Lifted(Formulation):
    """The base class of the relaxations in which voltage products are variables.

    The variables are w_i = |V_i|² for each bus, and wr + j wi = y V_i conj(V_j) for each pair of neighbouring buses
    with status y. The power flow equations are linear in them. Parallel circuits share one pair.

    Parameters
    ----------
    lifted_cuts : bool, default True
        Whether to add the two lifted nonlinear cuts of Bestuzheva et al.

    Examples
    --------
    >>> import powerforms as pf
    >>> class WithPositiveCosine(pf.Lifted):
    ...     def constraint_voltage(self, model, z):
    ...         super().constraint_voltage(model, z)
    ...         model.add("positive cosine", model.wr >= 0)  # valid for angle limits within ±90°
    >>> round(pf.OPF("pglib_opf_case5_pjm", WithPositiveCosine()).solve().objective, -1)
    15000.0
    """

    kind = "relaxation"
    lifted_cuts: bool = attrs.field(default=True, validator=flag)

    def variable_voltage(self, model: Model, z: cp.Expression) -> None:
        """Create `w`, `wr` and `wi`, and the on/off voltage products of each pair and each branch."""
        buses = model.network.buses
        pairs = model.pairs = make_pairs(model, model.network, z, model.switchable, branch_angle_limits(model.network))
        model.w = model.variable("w", len(buses), buses.vm_min**2, buses.vm_max**2)
        model.wr, model.wi = model.variable("wr", len(pairs)), model.variable("wi", len(pairs))

        def on_off(name: str, bus: Array) -> cp.Expression:
            limits = squared_range(model, bus)
            return switched(model, name, model.w[bus], pairs.status, pairs.switchable, limits, limits)

        model.pair_products = Products(
            status=pairs.status,
            w_from=on_off("on/off w_from", pairs.from_bus),
            w_to=on_off("on/off w_to", pairs.to_bus),
            real=model.wr,
            imag=model.wi,
            from_bus=pairs.from_bus,
            to_bus=pairs.to_bus,
            angle_min=pairs.angle_min,
            angle_max=pairs.angle_max,
        )
        model.shares = [model.pair_products]
        model.branch_products = _branch_products(model, z)

    def variable_flow(self, model: Model, z: cp.Expression) -> None:
        """Set the flows, which are linear in each branch's share of the products (Hijazi et al., (32) and (33))."""
        own = model.branch_products
        model.p_from, model.q_from, model.p_to, model.q_to = branch_flows(
            model, own.w_from, own.w_to, own.real, own.imag
        )

    def constraint_thermal_limits(self, model: Model, z: cp.Expression) -> None:
        """Add p² + q² ≤ z² rating² (Hijazi et al., (29)), or |I|² ≤ z rating² where the rating limits current."""
        current = model.network.branches.limits_current
        for (p, q, _, rating), (squared, scale) in zip(branch_ends(model), squared_currents(model), strict=True):
            at = np.flatnonzero(np.isfinite(rating) & ~current)
            if len(at):
                limit = self._apparent_power_limit(p[at], q[at], rating[at], z[at])
                add_thermal_limit(model, limit, self._apparent_power_dual_factor(rating[at], z[at]))
            at = np.flatnonzero(np.isfinite(rating) & current)
            allowed = cp.multiply(scale[at] * rating[at], z[at])
            add_thermal_limit(model, squared[at] <= cp.multiply(scale[at] * rating[at] ** 2, z[at]), 2 * allowed)

    def _apparent_power_limit(
        self, p: cp.Expression, q: cp.Expression, rating: Array, z: cp.Expression
    ) -> cp.Constraint:
        scale = 1 / np.maximum(rating, 1)
        return cp.SOC(cp.multiply(scale * rating, z), cp.vstack([cp.multiply(scale, p), cp.multiply(scale, q)]), axis=0)

    def _apparent_power_dual_factor(self, rating: Array, z: cp.Expression) -> cp.Expression:
        return cp.multiply(1 / np.maximum(rating, 1), z)

    def constraint_angle_limits(self, model: Model, z: cp.Expression) -> None:
        """Add |W| sin(θ - angle_min) ≥ 0 and |W| sin(angle_max - θ) ≥ 0.

        This is Hijazi et al., (40), without the tangent.
        """
        shares = narrow(Products.join(model.shares))
        model.add("angle limits", sine_from(shares, shares.angle_min) >= 0, sine_from(shares, shares.angle_max) <= 0)

    def constraint_voltage(self, model: Model, z: cp.Expression) -> None:
        """Add the product cone, and the lifted nonlinear cuts if `lifted_cuts` is set."""
        super().constraint_voltage(model, z)
        self.constraint_product_cone(model, z)
        if self.lifted_cuts:
            self.constraint_lifted_cuts(model, z)

    def constraint_product_cone(self, model: Model, z: cp.Expression) -> None:
        """Add Jabr's cone wr² + wi² ≤ w_i w_j for every on/off share (Hijazi et al., (38)).

        With m the mean of w_i and w_j, it is stated as wi² + ((w_i - w_j) / 2)² ≤ (m + wr)(m - wr).

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression
            The status of each branch: 1 if it is closed, and 0 if it is open.
        """
        shares, nominal = Products.join(model.shares), nominal_angles(model)
        if len(shares.from_bus):
            turn = nominal[shares.from_bus] - nominal[shares.to_bus]
            mean, real = (shares.w_from + shares.w_to) / 2, cosine_from(shares, turn)
            across = sine_from(shares, turn), (shares.w_from - shares.w_to) / 2
            model.add("product cone", rotated_cone((mean + real) / STRETCH, (mean - real) * STRETCH, *across))

    def constraint_lifted_cuts(self, model: Model, z: cp.Expression) -> None:
        """Add the lifted nonlinear cuts in on/off form (Bestuzheva et al., (20)).

        With φ and δ the middle and half width of the angle limits, σ = vm_min + vm_max, and (a, b) the limits of
        one side and then of the other: σ_i σ_j (wr cos φ + wi sin φ) / cos δ ≥ a_j σ_j w_i + a_i σ_i w_j
        + y a_i a_j (b_i b_j - a_i a_j).

        Parameters
        ----------
        model : Model
            The model, or the state of a model, that is being built.
        z : cvxpy.Expression
            The status of each branch: 1 if it is closed, and 0 if it is open.
        """
        shares, buses = narrow(Products.join(model.shares)), model.network.buses
        i, j, total = shares.from_bus, shares.to_bus, buses.vm_min + buses.vm_max
        middle, half = (shares.angle_max + shares.angle_min) / 2, (shares.angle_max - shares.angle_min) / 2
        along = cosine_from(shares, middle)
        scale = np.cos(half) / (total[i] * total[j])
        for a, b in ((buses.vm_max, buses.vm_min), (buses.vm_min, buses.vm_max)):
            floor = (
                cp.multiply(scale * a[j] * total[j], shares.w_from)
                + cp.multiply(scale * a[i] * total[i], shares.w_to)
                + cp.multiply(scale * a[i] * a[j] * (b[i] * b[j] - a[i] * a[j]), shares.status)
            )
            model.add("lifted nonlinear cuts", along >= floor)

    def lift(self, model: Model, point: Point) -> list[tuple[cp.Expression, Array]]:
        """Return the expressions and their values at an AC point, including `wr` and `wi`."""
        pairs = model.pairs
        product = pair_status(model, point) * point.voltage[pairs.from_bus] * point.voltage[pairs.to_bus].conj()
        return [*super().lift(model, point), (model.wr, product.real), (model.wi, product.imag)]


def pair_status(model: Model, point: Point) -> Array:
    """Return whether each pair of buses has a closed branch at the operating point."""
    return np.bincount(model.pairs.of_branch, point.closed, len(model.pairs)) > 0


def voltage_range(model: Model, bus: Array) -> Range:
    """Return the lower and upper limits of vm at these buses."""
    return model.network.buses.vm_min[bus], model.network.buses.vm_max[bus]


def squared_range(model: Model, bus: Array) -> Range:
    """Return the lower and upper limits of w = vm² at these buses."""
    low, high = voltage_range(model, bus)
    return low**2, high**2


def magnitude_range(model: Model, tail: Array, head: Array) -> Range:
    """Return the lower and upper limits of vm_i vm_j."""
    first, second = voltage_range(model, tail), voltage_range(model, head)
    return first[0] * second[0], first[1] * second[1]


def narrow(shares: Products) -> Products:
    """Return the shares whose angle limits span at most 180°, and so enclose a convex cone."""
    convex = shares.angle_max - shares.angle_min <= np.pi + 1e-12
    return shares if convex.all() else shares[np.flatnonzero(convex)]


def sine_from(shares: Products, angle: Array) -> cp.Expression:
    """Return |W| sin(θ - angle), which is linear in the voltage product W."""
    return cp.multiply(np.cos(angle), shares.imag) - cp.multiply(np.sin(angle), shares.real)


def cosine_from(shares: Products, angle: Array) -> cp.Expression:
    """Return |W| cos(θ - angle), which is linear in the voltage product W."""
    return cp.multiply(np.cos(angle), shares.real) + cp.multiply(np.sin(angle), shares.imag)


def nominal_angles(model: Model) -> Array:
    """Return the bus angles that the transformers' vector groups cause, which are multiples of 30°."""
    return np.pi / 6 * np.round(model.network.buses.va_start / (np.pi / 6))


def squared_currents(model: Model) -> list[tuple[cp.Expression, Array]]:
    """Return (scale · |I|², scale) for the from ends and then the to ends. The scale keeps coefficients moderate.

    For I = a V_i + b V_j, |I|² = |a|² w_i + |b|² w_j + 2 Re(a conj(b) W): Hijazi et al., (49), for any admittance.
    """
    branches, own = model.network.branches, model.branch_products
    ends = []
    for a, b in ((branches.y_ff, branches.y_ft), (branches.y_tf, branches.y_tt)):
        scale = 1 / (np.maximum(abs(a), abs(b)) + branches.ideal)
        cross = 2 * scale * a * b.conj()
        squared = cp.multiply(scale * abs(a) ** 2, own.w_from) + cp.multiply(scale * abs(b) ** 2, own.w_to)
        ends.append((squared + cp.multiply(cross.real, own.real) - cp.multiply(cross.imag, own.imag), scale))
    return ends


def _branch_products(model: Model, z: cp.Expression) -> Products:
    """Return each branch's share of its pair's voltage product, in the branch's own direction.

    A switchable circuit with parallel ones splits the pair's product into its own share, with status z, and a rest,
    with status y - z. Both are products in their own right, which gives the hull of the disjunction.
    """
    pairs, branches = model.pairs, model.network.branches
    shared = model.pair_products[pairs.of_branch]
    forward, backward = 1.0 * (pairs.direction > 0), 1.0 * (pairs.direction < 0)
    whole = Products(
        status=shared.status,
        w_from=cp.multiply(forward, shared.w_from) + cp.multiply(backward, shared.w_to),
        w_to=cp.multiply(forward, shared.w_to) + cp.multiply(backward, shared.w_from),
        real=shared.real,
        imag=cp.multiply(pairs.direction, shared.imag),
        from_bus=branches.from_bus,
        to_bus=branches.to_bus,
        angle_min=np.where(forward, shared.angle_min, -shared.angle_max),
        angle_max=np.where(forward, shared.angle_max, -shared.angle_min),
    )
    at = np.flatnonzero(model.switchable & (np.bincount(pairs.of_branch)[pairs.of_branch] > 1))
    if not len(at):
        return whole
    names = "w_from", "w_to", "real", "imag"
    part, (low, high) = whole[at], branch_angle_limits(model.network)
    split = {name: model.variable(f"circuit {name}", len(at)) for name in names}
    window = {
        "angle_min": low[at].clip(part.angle_min, part.angle_max),
        "angle_max": high[at].clip(part.angle_min, part.angle_max),
    }
    own = attrs.evolve(part, status=z[at], **split, **window)
    rest = attrs.evolve(part, status=part.status - z[at], **{name: getattr(part, name) - split[name] for name in names})
    for share in (own, rest):
        model.add(
            "parallel circuits",
            *between(share.w_from, squared_range(model, share.from_bus), share.status),
            *between(share.w_to, squared_range(model, share.to_bus), share.status),
        )
    model.shares += [own, rest]
    return attrs.evolve(whole, status=z, **{name: replaced(getattr(whole, name), at, split[name]) for name in names})
