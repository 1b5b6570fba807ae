import attrs
import cvxpy as cp
import numpy as np
import pytest
from grids import RELAXATIONS, pglib

import powerforms as pf
from powerforms.formulations import envelopes
from powerforms.formulations.arctangent import Arctangent, ArctangentSDP
from powerforms.formulations.pairs import rated_angle_limits
from powerforms.solvers import workspace
from powerforms.solvers.compilers.compile_conic import compile_conic
from powerforms.studies.sampling import sample


class Everything(pf.QCCycles, pf.SDP):
    pass


VARIANTS = [
    Arctangent(),
    ArctangentSDP(),
    Everything(quadratic_envelopes=True),
    pf.QCRecursiveMcCormick(current=False, lifted_cuts=False),
    pf.QCRecursiveMcCormick(on_off="weak", quadratic_envelopes=True),
    pf.QCExtremePoint(on_off="strong", quadratic_envelopes=True),
    pf.QCCycles(method="extreme_point"),
    pf.QCCycles(method="mccormick"),
]


@pytest.mark.parametrize(("seed", "formulation"), list(enumerate([*RELAXATIONS, *VARIANTS])), ids=repr)
def test_no_relaxation_cuts_off_an_ac_point(seed, formulation):
    result = pf.check_formulation(formulation, samples=2, seed=seed)
    assert result, result


def test_the_sampled_points_are_feasible_and_within_the_rated_angles():
    random, opened = np.random.default_rng(0), 0
    for _ in range(200):
        network, point = sample(random, switching=True)
        assert not point.violations(network)
        low, high = rated_angle_limits(network)
        angle = point.va[network.branches.from_bus] - point.va[network.branches.to_bus]
        assert ((low - 1e-9 <= angle) & (angle <= high + 1e-9))[point.closed].all()
        opened += not point.closed.all()
    assert opened > 100


class FlippedSign(pf.SOC):
    def constraint_voltage(self, model, z):
        super().constraint_voltage(model, z)
        model.add("my cut", model.p_from + model.p_to <= 0)


class OnlyWhenClosed(pf.QCExtremePoint):
    def constraint_voltage(self, model, z):
        super().constraint_voltage(model, z)
        model.add("my cut", model.va[model.pairs.from_bus] - model.va[model.pairs.to_bus] <= model.pairs.angle_max)


@attrs.frozen(slots=False, kw_only=True)
class OwnVariable(pf.SOC):
    shrink: float = 1.0

    def constraint_voltage(self, model, z):
        super().constraint_voltage(model, z)
        size = model.variable("size", len(model.pairs))
        model.add("my definition", cp.norm(cp.vstack([model.wr, model.wi]), axis=0) <= size)
        model.add("my cut", 2 * size <= self.shrink * (model.w[model.pairs.from_bus] + model.w[model.pairs.to_bus]))


class BadSeparation(pf.SOC):
    def separate(self, model):
        if "my cut" not in model.constraints:
            model.add("my cut", model.w[0] >= model.w.value[0] + 0.01)
            return True
        return False


@pytest.mark.parametrize(
    ("formulation", "samples", "problems"),
    [
        (FlippedSign(), 1, ["OPF", "OTS"]),
        (OnlyWhenClosed(), 3, ["OTS"]),
        (OwnVariable(), 2, []),
        (OwnVariable(shrink=0.95), 2, ["OPF", "OTS"]),
        (BadSeparation(), 4, ["OPF", "OTS"]),
    ],
    ids=repr,
)
def test_the_check_names_the_group_and_the_point(formulation, samples, problems):
    result = pf.check_formulation(formulation, samples=samples)
    assert [(failure.problem, failure.group) for failure in result.failures] == [(name, "my cut") for name in problems]
    for failure in result.failures:
        assert not failure.point.violations(failure.network)
        assert "va_degree" in repr(failure)


@pytest.mark.parametrize("phase", [0, np.pi / 2, np.pi, 1.5 * np.pi])
def test_envelopes_hold_on_any_interval(phase):
    random = np.random.default_rng(0)
    low = random.uniform(-4, 4, 3000)
    high = low + random.choice([0, 1e-6, 0.01, 0.5, 1.5, 8], 3000) * random.random(3000)
    angle = np.linspace(low, high, 400)
    value, slope = np.sin(angle + phase), random.uniform(-1.2, 1.2, 3000)
    least, greatest = envelopes.intercepts((low, high), slope, phase)
    assert least == pytest.approx((value - slope * angle).min(axis=0), abs=1e-4)
    assert (greatest >= value - slope * angle - 1e-12).all()
    secant = value[0] + envelopes.secant_slope((low, high), phase) * (angle - low)
    assert (value <= secant + envelopes.bulge((low, high), phase) * (angle - low) * (high - angle) + 1e-10).all()


def supports(network, formulation, names=("cos", "sin", "va", "wr")):
    """How far the continuous OTS relaxation reaches in fixed random directions, with partly closed branches."""
    model = pf.OTS(network, formulation).build()
    for group in ("loop limits", "active balance", "reactive balance"):
        model.constraints.pop(group, None)
    model.add("partly closed", model.z[model.switchable] == 0.7)
    random, parts, reach = np.random.default_rng(0), [getattr(model, name) for name in names], []
    for _ in range(6):
        model.minimize(sum(random.normal(size=part.size) @ part for part in parts))
        reach.append(-workspace.solve(compile_conic(model)).value)
    return np.array(reach)


def assert_tighter(tight, loose):
    assert (tight <= loose + 1e-6).all()
    assert (tight < loose - 1e-4).any()


def test_each_hull_is_tighter_than_its_big_m_form():
    network = pglib("case5_pjm")
    weak, strong, hull = (
        supports(network, pf.QCRecursiveMcCormick(on_off=form)) for form in ("weak", "strong", "hull")
    )
    assert_tighter(strong, weak)
    assert_tighter(hull, strong)


def test_quadratic_envelopes_and_lifted_cuts_tighten_asymmetric_limits():
    network = pglib("case5_pjm")
    branches = attrs.evolve(
        network.branches,
        angle_min=np.full(6, 0.1),
        angle_max=np.full(6, 0.9),
        rating_from=np.full(6, np.inf),
        rating_to=np.full(6, np.inf),
    )
    network = attrs.evolve(network, branches=branches)
    plain, curved = (supports(network, pf.QCRecursiveMcCormick(quadratic_envelopes=flag)) for flag in (False, True))
    assert_tighter(curved, plain)
    plain, cut = (supports(network, pf.SOC(lifted_cuts=flag), ("w", "wr", "wi")) for flag in (False, True))
    assert_tighter(cut, plain)


def test_a_formulation_is_an_immutable_setting_that_can_be_used_again():
    formulation = pf.QCCycles()
    first, _, again = (
        pf.OPF(pglib(name), formulation).solve().objective for name in ("case5_pjm", "case3_lmbd", "case5_pjm")
    )
    assert first == again
    assert formulation == pf.QCCycles()
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        formulation.current = False
