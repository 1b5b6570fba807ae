"""Nesterov and Todd's scaling, for many cones of one kind and size at once.

With a slack s and a dual z inside a cone, it is the linear map S for which S s = S⁻ᵀ z. That point is the `centre`.
A Hermitian matrix M is held as the real matrix Re M + Im M, which has the same inner products.
"""

from typing import Protocol

import numpy as np

from powerforms.basics.arrays import Array


class Scaling(Protocol):
    """The scaling of a group of cones. Vectors hold one cone after another.

    All methods but `update` work in the scaled space.
    """

    width: int  # rows of each cone
    degree: int
    unit: Array
    centre: Array
    matrix: Array  # S, block by block

    def update(self, slack: Array, dual: Array) -> Array:
        """Scale for this point, and return the weights that the cones have in the normal equations."""

    def correction(self, target: float, first: Array, second: Array) -> Array:
        """Return the u that solves centre ∘ u = target · unit - first ∘ second, in the cone's own product."""

    def overshoot(self, steps: Array, known: float) -> float:
        """Return the least t ≥ `known` for which centre + step / t lies in the cone, for all rows of `steps`."""


class Linear:
    """The scaling of the nonnegative orthant, which is diagonal."""

    width = 1

    def __init__(self, count: int) -> None:
        self.degree, self.unit = count, np.ones(count)

    def update(self, slack: Array, dual: Array) -> Array:
        """Scale for this point, and return the weights dual / slack."""
        weights = dual / slack
        self.matrix = np.sqrt(weights)
        self.centre = self.matrix * slack
        return weights

    def correction(self, target: float, first: Array, second: Array) -> Array:
        """Return the u that solves centre · u = target - first · second, entry by entry."""
        return (target - first * second) / self.centre

    def overshoot(self, steps: Array, known: float) -> float:
        """Return the least t ≥ `known` for which centre + step / t is nonnegative, for all rows of `steps`."""
        return -(steps / self.centre).min(initial=-known)


class SecondOrder:
    """The scaling of second-order cones of one size."""

    def __init__(self, count: int, width: int) -> None:
        self.degree, self.width, self.unit = count, width, np.tile(1.0 * (np.arange(width) == 0), count)
        self._sign = np.where(np.arange(width) == 0, 1.0, -1.0)[:, None]
        self._mirror = np.diag(self._sign[:, 0])[:, :, None]

    def update(self, slack: Array, dual: Array) -> Array:
        """Scale for this point, and return the entries of SᵀS as the weights."""
        s, z = self._by_entry(slack), self._by_entry(dual)
        s_size, z_size = _size(s), _size(z)
        s, z = s / s_size, z / z_size
        between = np.sqrt((1 + (s * z).sum(axis=0)) / 2)
        point = (z + self._sign * s) / (2 * between)
        root = point.copy()
        root[0] += 1
        factor = z_size / s_size
        matrix = (root[:, None] * (root / root[0]) - self._mirror) * np.sqrt(factor)
        self.matrix = matrix.transpose(2, 0, 1).ravel()
        self._size = np.sqrt(s_size * z_size)
        self._centre = ((between + z[0]) * s + (between + s[0]) * z) / (s[0] + z[0] + 2 * between)
        self._centre[0] = between
        self.centre = (self._centre * self._size).T.ravel()
        return ((2 * point[:, None] * point - self._mirror) * factor).transpose(2, 0, 1).ravel()

    def correction(self, target: float, first: Array, second: Array) -> Array:
        """Return the u that solves centre ∘ u = target · unit - first ∘ second, in the cone's Jordan product."""
        a, b, centre = self._by_entry(first), self._by_entry(second), self._centre
        right = -(a[0] * b + b[0] * a)
        right[0] = target - (a * b).sum(axis=0)
        head = (self._sign * centre * right).sum(axis=0)
        solved = (right - head * centre) / centre[0]
        solved[0] = head
        return (solved / self._size).T.ravel()

    def overshoot(self, steps: Array, known: float) -> float:
        """Return the least t ≥ `known` for which centre + step / t lies in the cones, for all rows of `steps`."""
        centre = self._centre
        step = np.ascontiguousarray(steps.reshape(len(steps), -1, self.width).transpose(0, 2, 1))
        head = (self._sign * centre * step).sum(axis=1)
        body = step[:, 1:] - ((head + step[:, 0]) / (centre[0] + 1))[:, None] * centre[1:]
        return ((np.sqrt((body * body).sum(axis=1)) - head) / self._size).max(initial=known)

    def _by_entry(self, vector: Array) -> Array:
        return np.ascontiguousarray(vector.reshape(-1, self.width).T)


class Hermitian:
    """The scaling of Hermitian semidefinite cones of one size.

    `blocks` is indexed by [cone, row, variable], over each cone's own variables.
    """

    def __init__(self, blocks: Array) -> None:
        count, self.width, _ = blocks.shape
        self._blocks, self._order = blocks, round(self.width**0.5)
        self.degree, self.unit = count * self._order, np.tile(np.eye(self._order).ravel(), count)

    def update(self, slack: Array, dual: Array) -> Array:
        """Scale for this point, and return the entries of (S A)ᵀ(S A) as the weights."""
        factor = np.linalg.cholesky(self._complex(dual))
        squares, vectors = np.linalg.eigh(_adjoint(factor) @ self._complex(slack) @ factor)
        values = np.sqrt(squares)
        turn = _adjoint(factor @ vectors) / np.sqrt(values)[:, :, None]
        product = turn[:, :, None, :, None] * turn.conj()[:, None, :, None, :]
        matrix = (product.real + product.imag.swapaxes(3, 4)).reshape(-1, self.width, self.width)
        self.matrix, self.centre = matrix.ravel(), np.repeat(values, self._order) * self.unit
        self._means = ((values[:, :, None] + values[:, None]) / 2).ravel()
        self._roots = np.sqrt(values[:, :, None] * values[:, None]).ravel()
        scaled = matrix @ self._blocks
        return (scaled.swapaxes(1, 2) @ scaled).ravel()

    def correction(self, target: float, first: Array, second: Array) -> Array:
        """Return the u that solves centre ∘ u = target · unit - first ∘ second, in the symmetrised product."""
        product = self._complex(first) @ self._complex(second)
        both = product.real + product.imag + (product.real - product.imag).swapaxes(1, 2)
        return (target * self.unit - both.ravel() / 2) / self._means

    def overshoot(self, steps: Array, known: float) -> float:
        """Return the least t ≥ `known` for which centre + step / t is semidefinite, for all rows of `steps`.

        The mean and the spread of a matrix's eigenvalues show that most cones do not limit the step, so only the others
        are decomposed.
        """
        relative, order = (steps / self._roots).reshape(-1, self.width), self._order
        mean = relative[:, :: order + 1].sum(axis=1) / order
        spread = np.sqrt(abs(np.einsum("ij,ij->i", relative, relative) / order - mean**2) * (order - 1))
        doubtful = relative[spread - mean > known]
        return -np.linalg.eigvalsh(self._complex(doubtful)).min(initial=-known) if len(doubtful) else known

    def _complex(self, vector: Array) -> Array:
        real = vector.reshape(-1, self._order, self._order)
        return (0.5 + 0.5j) * real + (0.5 - 0.5j) * real.swapaxes(1, 2)


def _size(vectors: Array) -> Array:
    length = np.sqrt((vectors[1:] * vectors[1:]).sum(axis=0))
    return np.sqrt((vectors[0] - length) * (vectors[0] + length))


def _adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(1, 2)
