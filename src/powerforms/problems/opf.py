"""Optimal power flow."""

from typing import TYPE_CHECKING, Any

import attrs
import cvxpy as cp

from powerforms import compat
from powerforms.building.authorship import built_in
from powerforms.building.build import ModelOptions
from powerforms.compat import LATER
from powerforms.errors import InputError, some
from powerforms.formats.cost_lists import with_costs
from powerforms.model.model import Model
from powerforms.network.adjustable import TapChoice
from powerforms.network.data import Network
from powerforms.network.periods import Periods
from powerforms.problems import options
from powerforms.problems.given_options import GivenOptions
from powerforms.problems.objectives import pricing_losses, pricing_redispatch
from powerforms.problems.option_groups import PricedProblem, SecurableProblem
from powerforms.problems.own_options import SubclassMarker
from powerforms.problems.schedule import Horizon, Schedule, as_hours
from powerforms.problems.storage import FinalSoc


@attrs.frozen(slots=False, eq=False, kw_only=True, field_transformer=compat.give_way)
class OPF(SecurableProblem, PricedProblem):
    """Optimal power flow: the cheapest dispatch, with the topology as given.

    Parameters
    ----------
    network : Network, path, str, pandapower net, pypowsybl network or dict
        The grid, as anything that `powerforms.load` takes.
    formulation : Formulation, default ACPolar()
        The model of the power flow: exact, a convex relaxation or an approximation.
    bounds : Bounds, optional
        Tightened limits that `powerforms.tighten` found for this same problem.
    objective : {"cost", "losses", "redispatch"}, default "cost"
        What to minimise: the cost per hour, the active losses in MW, or the MW moved from the source's setpoints.
    costs : path or dict, optional
        Prices that replace the costs of the generators that they list: a CSV or .xlsx file, or a dict by generator id.
    security : {"none", "meshed", "no-worse", "strict", "best-effort"}, default "none"
        What must hold after each contingency. Under "meshed", every bus keeps its supply. Under "strict", every limit
        holds too. "no-worse" excuses the violations that the optimum without security has, and "best-effort" pays for
        each violation.
    outages : {"branches", "generators", "all"}, list, dict or path, optional
        The contingencies. A list holds ids, tuples of ids that are lost together, or `Contingency` objects. The
        default is every single branch.
    emergency_factor : float, default 1
        The factor on the ratings after a contingency.
    enforce_q_limits : bool, optional
        Whether a generator at its reactive limit gives up its voltage after a contingency. The default is the
        source's setting, or else False.
    slack : {"single", "shared"}, optional
        Whether one generator or all of them take up the imbalance after a contingency. The default is the source's
        setting, or else "single".
    violation_cost : float, optional
        What "best-effort" pays for each MVA beyond a limit. The default is 100 times the highest marginal cost.
    corrective_actions : int, default 0
        The most switching actions after a contingency.
    corrective_ramp : float, default 0
        The share of its range by which each generator may be redispatched after a contingency.
    short_term_factor : float, default 1.25
        The factor on the ratings between a contingency and its corrective action.
    levers : list of Lever, optional
        Further controls that a plan may use.
    limits : list of Limit, optional
        Further limits that a plan must respect.
    taps : "all" or list of ids, optional
        The transformers whose tap or phase shift may move.
    shunts : "all" or list of ids, optional
        The shunts that may be switched in steps.
    tap_cost : float, default 0
        The cost of each step that a tap or a shunt moves.
    periods : list of float, DataFrame, dict, path or pandapower net, optional
        A load factor for each period, a table with a row for each period, or a net with profiles. The objective is
        then the sum over all periods.
    hours : float or list of float, optional
        The length of a period, or of each one. The default follows from the table's time stamps, or else from the
        source, or else it is 1.
    ramp : float, optional
        The share of its range by which a generator may move in an hour. By default there is no limit.
    commitment : bool, default False
        Whether generators may be off, and pay to start.
    final_soc : float or "initial", optional
        The state of charge of each storage unit at the end, as a share of its capacity. By default it is free.

    Examples
    --------
    >>> import powerforms as pf
    >>> net = pf.load("pglib_opf_case5_pjm")
    >>> round(pf.OPF(net).solve().objective)
    17552
    >>> day = pf.OPF(net, pf.DC(), periods=[0.8, 1.0], ramp=0.5).solve()
    >>> len(day.periods)
    2
    """

    taps: options.Selection = attrs.field(default=None, converter=options.as_branches, metadata=LATER)
    shunts: options.Selection = attrs.field(default=None, converter=options.as_branches, metadata=LATER)
    tap_cost: float = attrs.field(default=0.0, converter=options.as_number, metadata=LATER)
    periods: Periods | None = attrs.field(default=None, converter=options.as_periods, metadata=LATER)
    hours: float | tuple[float, ...] | None = attrs.field(default=None, converter=as_hours, metadata=LATER)
    ramp: float | None = attrs.field(default=None, converter=options.as_optional_number, metadata=LATER)
    commitment: bool = attrs.field(default=False, metadata=LATER)
    final_soc: FinalSoc = attrs.field(default=None, converter=options.as_final_soc, metadata=LATER)

    if TYPE_CHECKING:
        _subclass_marker = SubclassMarker["OPF"]()

    @built_in("OPF")
    def define(self, model: Model) -> None:
        """Add a power flow for each period, and minimise the total cost. See `Problem.define`."""
        for state in self._states_with_a_flow(model):
            self.formulation.add_power_flow(state)
        model.minimize(self._cost_of_all_states(model))

    def __attrs_post_init__(self) -> None:
        if not compat.overrides(self, "define", "build"):
            Horizon(**self._horizon_options())  # report a bad value before any conflict that involves it
        super().__attrs_post_init__()

    def posed_network(self) -> Network:
        """Return the grid with the costs that `costs` or `objective` give it. See `Problem.posed_network`."""
        priced = self._option("costs") is not None
        if self.objective == "cost":
            return with_costs(self.network, self.costs or ()) if priced else self.network
        if priced:
            raise InputError(f"costs play no part in the objective {self.objective!r}: leave out one of the two")
        if self.objective == "losses":
            return pricing_losses(self.network)
        return pricing_redispatch(self.network)

    def _states_with_a_flow(self, model: Model) -> list[Model]:
        """Return the states that each get a power flow: the periods, or else the model itself."""
        stated = self._horizon_options()
        return Schedule(model, Horizon(**stated), self.objective).states if stated else [model]

    def _horizon_options(self) -> dict[str, Any]:
        """Return the options on periods and commitment that were given."""
        stated = {name: self._option(name) for name in attrs.fields_dict(Horizon)}
        return {name: value for name, value in stated.items() if value is not None and value is not False}

    def _cost_of_all_states(self, model: Model) -> cp.Expression:
        return model.total_cost() if model.declared.schedule else self.formulation.cost(model)

    def build(self) -> Model:
        """Build a new model, and refuse options on periods that `define` does not use. See `Problem.build`."""
        stated = self._horizon_options()
        if stated and GivenOptions(self).runs_built_in("define"):
            Horizon(**stated)  # report a bad value before any conflict that involves it
        model = super().build()
        if stated and (model.declared.schedule is None or model.declared.schedule.is_implied):
            raise InputError(
                f"{type(self).__name__}.define does not use {some(stated)}: call super().define, or model.periods"
            )
        return model

    def _model_options(self) -> ModelOptions:
        inherited = attrs.evolve(super()._model_options(), minimises_losses=self.objective == "losses")
        choice = TapChoice(self._option("taps"), self._option("shunts"), self._option("tap_cost") or 0.0)
        if choice.tap_cost and choice.taps is None and choice.shunts is None:
            raise InputError("tap_cost prices the steps of taps and shunts: name some with taps or shunts")
        return attrs.evolve(inherited, taps=choice) if choice.taps or choice.shunts else inherited
