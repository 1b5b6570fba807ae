"""What one build creates: the variables and constraints of a problem in a formulation."""

from typing import Any

import cvxpy as cp
import numpy as np

from powerforms.arrays import Array
from powerforms.formulations.pairs import Pairs, Products
from powerforms.network.data import Network
from powerforms.parallel import Pool
from powerforms.solvers.program import Program


class Model(Program):
    """Named CVXPY variables and constraint groups, in per unit and radians.

    Hooks leave what they create on the model as attributes, and a subclass may add its own.
    """

    # Set by the problem.
    z: cp.Expression  # per branch: 1 when closed
    switchable: Array  # per branch: False where z is certainly 1
    p_extra: Any = 0.0  # per bus: what the problem injects besides the generators
    q_extra: Any = 0.0

    # Set by every formulation. DC leaves the reactive ones unset.
    pg: cp.Expression
    qg: cp.Expression
    w: cp.Expression  # per bus: squared voltage magnitude
    p_from: cp.Expression
    q_from: cp.Expression
    p_to: cp.Expression
    q_to: cp.Expression

    # Set by the formulations that have them.
    vm: cp.Expression
    va: cp.Expression

    # Set by the lifted formulations, per pair of neighbouring buses. Each is zero while the pair is open.
    pairs: Pairs
    wr: cp.Expression  # vm_i vm_j cos(va_i - va_j)
    wi: cp.Expression  # vm_i vm_j sin(va_i - va_j)
    pair_products: Products
    branch_products: Products
    shares: list[Products]  # every on/off share of a voltage product that the model holds

    # Set by the QC formulations, likewise.
    angle: cp.Expression
    cos: cp.Expression
    sin: cp.Expression
    vm_from: cp.Expression
    vm_to: cp.Expression

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network
        self.z = cp.Constant(np.ones(len(network.branches)))
        self.switchable = np.zeros(len(network.branches), bool)
        self.pool = Pool(workers=1)  # where `separate` may run its work
        self.cache: dict[str, Any] = {}  # what hooks work out once for this model
