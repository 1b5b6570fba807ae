"""From a convex CVXPY model to matrices."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import Equality, Inequality
from cvxpy.reductions import Dcp2Cone

from powerforms.errors import InputError
from powerforms.runtime import work
from powerforms.solvers.compilers.affine import CONSTANT, Reader, Terms, stacked
from powerforms.solvers.compilers.atom_domains import without_hidden_domains
from powerforms.solvers.compilers.conic import Cones, Conic, triangle
from powerforms.solvers.compilers.expressions import positions, spans
from powerforms.solvers.program import Program

_ORDER = {Equality: 0, cp.Zero: 0, Inequality: 1, cp.NonNeg: 1, cp.SOC: 2, cp.PSD: 3}


def compile_conic(program: Program) -> Conic:
    """Compile a convex program to the matrices and cones of a `Conic`."""
    objective, constraints, brought = _with_affine_arguments(program)
    read = Reader()
    for variable in program.keyed_variables().values():
        read(variable)
    cost = read(objective)
    constraints.sort(key=lambda constraint: _ORDER[type(constraint)])
    blocks = [_slack(constraint, read) for constraint in constraints]
    sizes = [count * rows for _, count, rows in blocks]
    work.CONSTRAINT_GROUP.charge(sum(sizes) / max(len(sizes), 1), steps=len(sizes))
    slack = stacked([terms for terms, _, _ in blocks], sizes)
    if not (np.isfinite(slack.value).all() and np.isfinite(cost.value).all()):
        raise InputError("the model holds a number that is infinite or NaN")
    varies, priced = slack.column != CONSTANT, cost.column != CONSTANT
    matrix = sp.csr_array((-slack.value[varies], (slack.row[varies], slack.column[varies])), (sum(sizes), read.size))
    matrix.data[abs(matrix.data) < 1e-14] = 0  # what rounding leaves of terms that cancel
    matrix.eliminate_zeros()
    kinds = np.array([_ORDER[type(constraint)] for constraint in constraints])
    zero, nonneg, soc, psd = (
        np.array(
            [rows for (_, count, rows), at in zip(blocks, kinds == kind, strict=True) if at for _ in range(count)], int
        )
        for kind in range(4)
    )
    added = Program()  # holds the domains of the variables that CVXPY has brought in
    domains = [(added if variable.id in brought else program).domain(variable) for variable in read.variables]
    return Conic(
        c=np.bincount(cost.column[priced], cost.value[priced], read.size) + 0.0,
        offset=float(cost.value[~priced].sum()),
        a=matrix,
        b=np.bincount(slack.row[~varies], slack.value[~varies], sum(sizes)) + 0.0,
        cones=Cones(int(zero.sum()), int(nonneg.sum()), soc, np.sqrt(2 * psd).astype(int)),
        lower=np.concatenate([domain.lower for domain in domains]),
        upper=np.concatenate([domain.upper for domain in domains]),
        integers=np.flatnonzero(np.concatenate([np.full(len(item.lower), item.integer) for item in domains])),
        columns=read.columns,
        rows=spans({constraint.id: size for constraint, size in zip(constraints, sizes, strict=True)}),
    )


def _with_affine_arguments(program: Program) -> tuple[cp.Expression, list[cp.Constraint], set[int]]:
    """Let CVXPY turn convex atoms, such as a user's `norm`, into cones.

    Return the objective, the constraints, and the ids of the variables that this introduces.
    """
    plain, curved, brought = [], [], set()
    for name, group in program.constraints.items():
        for constraint in group:
            if all(side.is_affine() for side in constraint.args):
                plain.append(constraint)
            elif constraint.is_dcp():
                curved.append(without_hidden_domains(program, constraint))
            else:
                raise InputError(f"the constraint group {name!r} is not convex by CVXPY's rules")
    objective = without_hidden_domains(program, program.objective)
    if not objective.is_convex() or objective.size != 1:
        raise InputError("the objective is not one convex number by CVXPY's rules")
    if curved or not objective.is_affine():
        if not all(constraint.is_dcp() for constraint in curved):
            raise InputError("an even power of a term that may be negative is convex only if the term is linear")
        posed = cp.Problem(cp.Minimize(objective), curved)
        reduced = Dcp2Cone().apply(posed)[0]
        brought = {item.id for item in reduced.variables()} - {item.id for item in posed.variables()}
        objective, plain = reduced.objective.expr, plain + reduced.constraints
    for constraint in plain:
        if type(constraint) not in _ORDER:
            raise InputError(
                f"{type(constraint).__name__} is not supported, only linear, second-order and semidefinite cones"
            )
    return objective, plain, brought


def _slack(constraint: cp.Constraint, read: Reader) -> tuple[Terms, int, int]:
    """Return the expression that must lie in cones, the number of cones, and the number of rows of each."""
    if isinstance(constraint, cp.SOC):
        head, body = constraint.args
        entries = positions(body, head.size)
        entries = entries.reshape(1, -1) if body.ndim < 2 else entries.T if constraint.axis == 0 else entries
        layout = np.c_[np.arange(head.size), entries]
        return (
            stacked([read(head), read(body)], [head.size, body.size]).mapped(layout.ravel()),
            head.size,
            layout.shape[1],
        )
    if isinstance(constraint, cp.PSD):
        size = constraint.expr.shape[-1]
        entries, (row, column, scale) = (
            positions(constraint.expr).reshape(-1, size, size),
            triangle(size * (size + 1) // 2),
        )
        sources = np.r_[entries[:, row, column].ravel(), entries[:, column, row].ravel()]
        targets, weights = np.tile(np.arange(len(sources) // 2), 2), np.tile(scale / 2, 2 * len(entries))
        return read(constraint.expr).mapped(sources, targets, weights), len(entries), len(row)
    return read(constraint.expr).scaled(1.0 if isinstance(constraint, cp.NonNeg) else -1.0), 1, constraint.expr.size
