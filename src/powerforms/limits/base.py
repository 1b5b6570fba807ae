"""The base class of everything that a plan must respect."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from powerforms.basics.arrays import Array
from powerforms.errors import InputError, MissingHook
from powerforms.limits.flows import Flows, sizes_in
from powerforms.limits.rows import Rows
from powerforms.network.data import Network
from powerforms.powerflow.rules import EmergencyLimits
from powerforms.solvers.compilers.affine import Reader

POWER_UNITS = ("MW", "Mvar", "MVA")


class Limit:
    """A family of quantities that a plan must keep between a lower and an upper value.

    A limit holds in the intact grid, in every period, and after each outage that the security level covers. Where
    corrective actions are allowed, it holds after those. A subclass states its quantities in `quantity`. If they are
    linear in the flows, that is all; otherwise it also overrides `values` and `gradient`. The hooks work in per unit.

    Each parameter may also be set as an attribute of the subclass. A lower or upper value is a number, an array with an
    entry for each quantity, or a dict of those by the name of the period.

    Parameters
    ----------
    name : str, optional
        What results call the limit. The default is the name of the class.
    unit : str
        The unit of the lower and upper values and of the results, such as "MW", "Mvar", "MVA" or "pu".
    lower, upper : float, array or dict, optional
        The range of the quantities. By default a side has no limit.
    lower_after_outage, upper_after_outage : float, array or dict, optional
        The range after an outage, by default the same. An infinite value lifts the limit there.
    violation_mva : float, optional
        How many MVA of violation one `unit` beyond the limit counts for under "best-effort". The default is 1 for a
        power, and 1,000 for each per unit of anything else.
    margin : float, optional
        How much worse than the baseline a quantity may be under "no-worse", in `unit`. The default is 2% of the limit
        for a power, and 0.01 per unit for anything else.

    Examples
    --------
    >>> class Corridor(pf.Limit):
    ...     unit = "MW"
    ...
    ...     def quantity(self, flows):
    ...         return flows.at_branches([1, 2]) @ flows.p_from
    >>> plan = pf.OPF("pglib_opf_case5_pjm", limits=[Corridor(upper=400)]).solve()
    >>> round(plan.limits.value["Corridor"])
    400
    """

    name: str = ""
    unit: str = ""
    lower: Any = -np.inf
    upper: Any = np.inf
    lower_after_outage: Any = None
    upper_after_outage: Any = None
    violation_mva: float | None = None
    margin: float | None = None

    def __init__(
        self,
        name: str | None = None,
        *,
        unit: str | None = None,
        lower: Any = None,
        upper: Any = None,
        lower_after_outage: Any = None,
        upper_after_outage: Any = None,
        violation_mva: float | None = None,
        margin: float | None = None,
    ) -> None:
        given = {
            "name": name,
            "unit": unit,
            "lower": lower,
            "upper": upper,
            "lower_after_outage": lower_after_outage,
            "upper_after_outage": upper_after_outage,
            "violation_mva": violation_mva,
            "margin": margin,
        }
        vars(self).update({key: value for key, value in given.items() if value is not None})

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {name_of(self)!r}>"

    def quantity(self, flows: Flows) -> Any:
        """State the limited quantities, in per unit.

        Parameters
        ----------
        flows : Flows
            The grid, with CVXPY expressions for its flows and squared voltages.

        Returns
        -------
        cvxpy.Expression or list of them
            A scalar, or a vector with an entry for each member of the family.
        """
        raise MissingHook(self, "the hook quantity(flows)")

    def ids(self, network: Network) -> Sequence[str] | None:
        """Name the members of the family, for the rows of results.

        Parameters
        ----------
        network : Network
            The grid on which the limit is stated.

        Returns
        -------
        list of str or None
            By default a single quantity has the name of the limit, and several are numbered from 1.
        """
        return None

    def base(self, network: Network) -> Any:
        """Return how many `unit` one per unit of a quantity is.

        Parameters
        ----------
        network : Network
            The grid on which the limit is stated.

        Returns
        -------
        float or array
            By default the grid's base power for "MW", "Mvar" and "MVA", and 1 for any other unit.
        """
        return network.base_mva if self.unit in POWER_UNITS else 1.0

    def values(self, flows: Flows) -> Any:
        """Evaluate the quantities in a batch of power flows. A nonlinear limit must override this.

        Parameters
        ----------
        flows : Flows
            Arrays with a row for each branch or bus, and a column for each power flow.

        Returns
        -------
        numpy.ndarray
            A row for each quantity and a column for each power flow. A single quantity may be a vector.
        """
        matrices, constant = linear_terms(self, flows.network)
        return sum(matrix @ getattr(flows, name) for name, matrix in matrices.items()) + constant[:, None]

    def gradient(self, flows: Flows) -> Mapping[str, Any]:
        """Differentiate the quantities in one power flow. A nonlinear limit must override this.

        Parameters
        ----------
        flows : Flows
            Vectors with an entry for each branch or bus.

        Returns
        -------
        dict
            A matrix for each of "p_from", "q_from", "p_to", "q_to" and "w" that the quantities depend on. It is dense
            or sparse, with a row for each quantity and a column for each branch or bus.
        """
        return linear_terms(self, flows.network)[0]

    def envelope(self, model: Any, flows: Flows) -> tuple[Any, Any]:
        """Enclose the quantities in a model, for the constraints `least ≤ upper` and `most ≥ lower`.

        The default is `quantity` on both sides. A convex model leaves out a side that is not convex, which keeps its
        bound valid. Override this to give such a side a convex relaxation.

        Parameters
        ----------
        model : Model
            The state that is being written. Further variables and constraints may be added to it.
        flows : Flows
            The expressions of that state. Read these, since the model itself may lack some branches.

        Returns
        -------
        least, most : cvxpy.Expression or None
            At each true power flow, `least` must not exceed the quantities, and `most` must not be below them. Where
            `flows.is_exact`, both must equal the quantities. None leaves a side out of a convex model.
        """
        quantity = self.quantity(flows)
        return quantity, quantity


class BuiltInLimit(Limit, abc.ABC):
    """A limit that every grid has, with the values that its source gives.

    The hooks of each formulation write its constraints. After outages it has rows of its own, which are faster than
    those that `values` and `gradient` give.
    """

    @abc.abstractmethod
    def rows(self, network: Network, emergency: EmergencyLimits) -> Rows:
        """Return the rows that hold after an outage."""


def name_of(limit: Limit) -> str:
    """Return what results call a limit."""
    return limit.name or type(limit).__name__


def as_vector(expression: Any, limit: Limit, hook: str) -> cp.Expression:
    """Return what a hook has stated as a vector of expressions."""
    if isinstance(expression, list | tuple) and expression:
        return cp.hstack([as_vector(part, limit, hook) for part in expression])
    if not isinstance(expression, cp.Expression) or expression.ndim > 1:
        raise InputError(
            f"{type(limit).__name__}.{hook} must give a scalar or a vector expression in the flows, not {expression!r}"
        )
    return expression if expression.ndim else cp.hstack([expression])


def linear_terms(limit: Limit, network: Network) -> tuple[dict[str, sp.csr_array], Array]:
    """Return the matrix of each quantity that a linear limit depends on, and its constant term."""
    variables = {name: cp.Variable(size) for name, size in sizes_in(network).items()}
    expression = as_vector(limit.quantity(Flows(network, **variables)), limit, "quantity")
    own = {variable.id for variable in variables.values()}
    if not expression.is_affine() or any(variable.id not in own for variable in expression.variables()):
        raise InputError(
            f"the quantity of the limit {name_of(limit)!r} is not linear in p_from, q_from, p_to, q_to and w, so "
            f"{type(limit).__name__} must override both values and gradient"
        )
    read = Reader()
    for variable in variables.values():
        read(variable)
    matrix, constant = read.rows(expression)
    matrix = sp.csr_array(matrix)
    matrix.eliminate_zeros()
    if not (np.isfinite(matrix.data).all() and np.isfinite(constant).all()):
        raise InputError(f"the quantity of the limit {name_of(limit)!r} has a coefficient that is not finite")
    blocks = {name: matrix[:, read.columns[variable.id]] for name, variable in variables.items()}
    return {name: block for name, block in blocks.items() if block.nnz}, constant
