"""The derivatives of a smooth model, against CVXPY's values and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from grids import random_case

import powerforms as pf
from powerforms.solvers.compilers.derivatives import Derivatives
from powerforms.solvers.compilers.nonlinear import compile_nonlinear
from powerforms.solvers.compilers.tape import record

TERMS = {
    "a square by multiplying": lambda x, m: cp.multiply(x, x) + cp.multiply(x[0], x),
    "nested": lambda x, m: cp.exp(cp.multiply(cp.nlp.sin(x), cp.nlp.cos(x[::-1] - 2 * x))),
    "tangent and logarithm": lambda x, m: cp.nlp.tan(x / 2) + cp.log(x + cp.square(x[1])),
    "powers": lambda x, m: cp.power(x, 3) + cp.sqrt(x) + cp.power(x, 1) + cp.power(x, 0),
    "a quotient": lambda x, m: x / (1 + x[2]) + x / 4,
    "kinks": lambda x, m: cp.square(cp.abs(x - 1) + cp.maximum(x, x[::-1] / 2, 0.8)),
    "matrices": lambda x, m: m @ x + (m @ m.T) @ np.ones(2) + x @ x,
    "a sum of squares": lambda x, m: cp.sum_squares(m) + cp.quad_over_lin(x, x[0]),
    "affine": lambda x, m: 2 * m.T + 1,
}


def assert_right_derivatives(derivatives, x, random):
    def slopes(at):
        derivatives.values(at)
        return sp.coo_array((derivatives.jacobian(), derivatives.jacobian_at), (len(weights), len(x))).toarray()

    def differences(function):
        return np.array([function(x + step) - function(x - step) for step in 1e-6 * np.eye(len(x))]).T / 2e-6

    weights = random.normal(size=len(derivatives.values(x)))
    first, second = differences(derivatives.values), differences(lambda at: weights @ slopes(at))
    assert slopes(x) == pytest.approx(first, rel=1e-5, abs=1e-5)
    assert derivatives.gradient(weights) == pytest.approx(weights @ first, rel=1e-5, abs=1e-4)
    upper = sp.coo_array((derivatives.hessian(), derivatives.hessian_at), second.shape).toarray()
    assert upper == pytest.approx(np.triu(second), rel=1e-5, abs=1e-4)


@pytest.mark.parametrize("name", TERMS)
def test_each_kind_of_term(name):
    random, x, m = np.random.default_rng(0), cp.Variable(3), cp.Variable((2, 3))
    x.value, m.value = random.uniform(0.5, 1.5, 3), random.normal(size=(2, 3))
    term, point = TERMS[name](x, m), np.r_[x.value, m.value.ravel(order="F")]
    derivatives = Derivatives(record([x, m], [term]))
    assert derivatives.values(point) == pytest.approx(np.ravel(term.value, order="F"))
    assert_right_derivatives(derivatives, point, random)


def test_a_switching_model_with_slacks_and_further_rows():
    random, model = np.random.default_rng(0), compile_nonlinear(pf.OTS(random_case(0)).build())
    row = random.normal(size=(1, len(model.lower)))
    wider = model.with_rows(row, np.array([2.0]), 7.0).with_slacks(np.array([0]), 3.0)
    x = random.uniform(0.5, 1, len(wider.lower))
    own, (over, added, taken) = x[:-3], x[-3:]
    expected = np.r_[model.derivatives.values(own), row @ own - 2 - over]
    expected[:2] += 7 * over + 3 * (added + taken), added - taken
    assert wider.derivatives.values(x) == pytest.approx(expected)
    assert_right_derivatives(wider.derivatives, x, random)
