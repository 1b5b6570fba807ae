"""The base class of everything that a plan may change."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
from numpy.typing import ArrayLike

from powerforms.errors import InputError, MissingHook, some
from powerforms.levers.injections import PlacedInjections, corrective_injections
from powerforms.levers.placed import PlacedLever
from powerforms.levers.settings import LeverSettings
from powerforms.network.busbars import without_couplers
from powerforms.network.data import Network
from powerforms.network.given import Id


class Lever:
    """Something that a plan may change. One object stands for a whole family of settings.

    A subclass states its settings in `settings`, and is passed to a problem as ``levers=[...]``. It then takes part in
    every formulation, period and outage, in the search and in the bound. `check_lever` tests it.

    Attributes
    ----------
    name : str
        The name under which a result lists the lever. It defaults to the name of the class, and must be set where a
        problem has two levers of one class.

    Examples
    --------
    >>> import powerforms as pf
    >>> class Import(pf.Lever):
    ...     def settings(self, network):
    ...         return pf.LeverSettings(ids=["cable"], injections=[{2: 1}], lower=0, upper=50, price_up=20)
    >>> plan = pf.OPF("pglib_opf_case5_pjm", levers=[Import()]).solve()
    >>> round(float(plan.levers.value["cable"]))
    50
    """

    def __repr__(self) -> str:
        """Return the lever's name, which unlike its address is the same in every run."""
        return f"<lever {name_of(self)}>"

    def settings(self, network: Network) -> LeverSettings:
        """Return the settings that the lever offers in a grid.

        This is called for each period, with that period's loads, and again for each model that an engine builds. It
        must give the same answer for the same grid, and the same ids in all periods.

        Parameters
        ----------
        network : Network
            The grid of one period or state.

        Returns
        -------
        LeverSettings
            The ranges, the prices, and the power that each setting injects.
        """
        raise MissingHook(self, "the hook settings(network)")

    def add_to_state(
        self, state: Any, value: cp.Expression, previous: cp.Expression | None, hours: float
    ) -> cp.Expression | None:
        """Add further constraints on the settings of one period, and return any further cost.

        The constraints hold for the settings in the intact grid. A corrective move is limited only by the range and
        by `corrective`. To get a bound, keep the constraints and the cost convex.

        Parameters
        ----------
        state : Model
            The period, which has its power flow already. Use its `add` and `variable`.
        value : cvxpy.Expression
            The settings in this period, in their own unit.
        previous : cvxpy.Expression or None
            The settings in the period before. It is None in the first period, and in a problem without periods.
        hours : float
            The length of the period, which is 1 in a problem without periods.

        Returns
        -------
        cvxpy.Expression or None
            What the whole period adds to the objective, besides the prices of the settings.
        """
        return None

    def is_available(self, outage: Id) -> bool | ArrayLike:
        """Return whether the settings may move after an outage.

        Parameters
        ----------
        outage : int or str
            The id of the outage, as the outage analysis lists it.

        Returns
        -------
        bool or list of bool
            One answer for all settings, or one for each. By default all of them may move.
        """
        return True

    def place_on(self, network: Network) -> PlacedLever | None:
        """Resolve the lever for one network. Only the built-in levers, which change more than injections, override it.

        Parameters
        ----------
        network : Network
            The grid of one period or state.

        Returns
        -------
        object or None
            The lever's arrays for the engines, or None if it offers nothing in this grid.
        """
        name, settings = name_of(self), _checked_settings(self, without_couplers(network))
        return PlacedInjections(self, name, settings, network) if len(settings) else None


def _checked_settings(lever: Lever, network: Network) -> LeverSettings:
    try:
        settings = lever.settings(network)
    except MissingHook:
        raise
    except InputError as error:
        raise InputError(f"in the lever {name_of(lever)}: {error}") from None
    if not isinstance(settings, LeverSettings):
        kind = type(settings).__name__
        raise InputError(f"{name_of(lever)}.settings must return a powerforms.LeverSettings, and not a {kind}")
    return settings


def name_of(lever: Lever) -> str:
    """Return the lever's own name, or else that of its class."""
    return str(getattr(lever, "name", None) or type(lever).__name__)


def place_all(levers: Iterable[Lever], network: Network) -> list[PlacedLever]:
    """Resolve the levers for one network, and number the controls of those that may act after an outage."""
    levers = list(levers)
    names = [name_of(lever) for lever in levers]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"several levers are called {some(sorted(repeated))}: give each a name of its own")
    placed = [found for lever in levers if (found := lever.place_on(network)) is not None]
    first = 0
    for lever in corrective_injections(placed):
        lever.first_control, first = first, first + lever.moves
    return placed
