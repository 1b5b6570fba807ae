"""The steps around a problem's `define`: making an empty model before it, and completing the model after it."""

import hashlib
import pickle
from collections.abc import Callable
from typing import Any, Protocol

import attrs
import cvxpy as cp
import numpy as np

from powerforms import compat
from powerforms.basics.digest import content_digest
from powerforms.building.authorship import hand_over, take_back
from powerforms.errors import InputError
from powerforms.formulations.base import Formulation
from powerforms.formulations.own_hooks import connectivity_notes
from powerforms.formulations.radial import add_spanning_forest
from powerforms.formulations.split_soc import SplitSOC
from powerforms.levers.base import Lever
from powerforms.levers.in_model import link_levers, note_corrective_levers
from powerforms.levers.splitting import keep_arrangements, refuse_splits_at_levers
from powerforms.limits.base import Limit, linear_terms
from powerforms.model.bounds import Bounds
from powerforms.model.declarations import BuildSettings, Declarations, Security, Topology
from powerforms.model.grids import bring_into_force, integer_rules, register
from powerforms.model.model import Model, NeedsChoices
from powerforms.network.adjustable import TapChoice
from powerforms.network.busbars import without_couplers
from powerforms.network.choices import Choices, taken_in
from powerforms.network.data import Network
from powerforms.network.fingerprint import ordered_fingerprint
from powerforms.network.shapes import Connected
from powerforms.security.pricing import least_gain_of_a_step
from powerforms.security.topology import secure_topologies
from powerforms.solvers.compilers.linear_rules import bounds_of


class Statement(Protocol):
    """What an engine needs from a problem. It reads all else from the model."""

    @property
    def network(self) -> Network:
        """The grid as the problem was given it."""

    @property
    def formulation(self) -> Formulation:
        """The model of the power flow."""

    @property
    def bounds(self) -> Bounds | None:
        """Any tightened limits."""

    def posed_network(self) -> Network:
        """Return the grid with the limits and costs that the problem gives it."""

    def define(self, model: Model) -> None:
        """Add the variables, the constraints and the objective to the model."""

    def _stated_options(self) -> dict[str, Any]: ...


@attrs.frozen(kw_only=True)
class ModelOptions:
    """The options that are on a model before `define` runs, and so also apply to a subclass with its own `define`."""

    security: Security = attrs.Factory(Security)
    taps: TapChoice | None = None
    levers: tuple[Lever, ...] = ()
    limits: tuple[Limit, ...] = ()
    minimises_losses: bool = False


class Scheduling(Protocol):
    """The functions that add periods and storage to a model. They live in a higher layer, so they are passed in."""

    def schedule_on(self, model: Model, **options: Any) -> list[Model]:
        """Add the periods to a model, and return their states."""

    def finish(self, model: Model) -> None:
        """Link the periods after `define` has run."""


def build_model(
    problem: Statement,
    options: ModelOptions,
    read_outages: Callable[[Any], Any],
    scheduling: Scheduling,
    settings: BuildSettings | None,
) -> Model:
    """Run the problem's `define` on an empty model, and return the model.

    An engine that gives `settings` calls `settle` itself, after a subclass's `build` has added what it wants. If
    `define` names branches that were out of service when the network was read, they are added to the problem's
    network, and `define` runs again.
    """
    bounds = problem.bounds
    as_read = problem.network
    choices: list[Choices] = []
    while True:
        declared = Declarations(
            **attrs.asdict(settings or BuildSettings()),
            narrowings=bounds.narrowings() if bounds else (),
            security=options.security,
            taps=options.taps,
            levers=list(options.levers),
            limits=list(options.limits),
            minimises_losses=options.minimises_losses,
            read_outages=read_outages,
            schedule_on=scheduling.schedule_on,
            network=problem.network,
            problem=problem,
        )
        model = Model(problem.posed_network(), declared)
        hand_over(model)
        try:
            problem.define(model)
            take_back(model)
            break
        except NeedsChoices as needed:
            if needed.choices in choices:
                raise InputError(f"{as_read.name} cannot take in the branches that the problem names") from None
            choices.append(needed.choices)
            compat.replace_network(problem, taken_in(as_read, choices))
    declared.network = None
    if not declared.grids:  # its hooks were called one by one
        if not hasattr(model, "pg"):
            raise InputError(f"{type(problem).__name__}.define must call self.formulation.add_power_flow(model)")
        if declared.taps:
            raise InputError("taps and shunts need add_power_flow, and do not work with its hooks called one by one")
        if declared.levers or declared.limits:
            raise InputError("levers and limits need add_power_flow, and do not work with its hooks called one by one")
        declared.narrowings = ()
        model.switchable = register(model, problem.formulation).switchable | model.switchable
    scheduling.finish(model)
    note_corrective_levers(declared)
    refuse_splits_at_levers(declared)
    # Where buses may be split, the bounds are those of the network with selectors, and are checked on that.
    is_foreign = declared.foreign_bounds and not declared.splittable
    if bounds is not None and (is_foreign or bounds.problem != signature(problem)):
        held = f"{bounds.problem} on {bounds.network.name}"
        raise InputError(f"the bounds hold for {held} as it was then, not for this problem")
    if settings is None and not declared.splittable:
        settle(model, bounds)
    hand_over(model)  # to a subclass's `build`, or to its caller
    return model


def options_of(model: Model) -> dict[str, Any]:
    """Return the options of the problem that built the model, with the security rules that the model declares."""
    options = model.declared.problem._stated_options() if model.declared.problem else {}
    security = model.declared.security
    if security.level == "none":
        return options
    return options | {
        "outages": security.outages,
        "emergency_factor": security.emergency_factor,
        "corrective_actions": security.corrective_actions or 0,
        "corrective_ramp": security.corrective_ramp or 0,
    }


def settle(model: Model, bounds: Bounds | None) -> None:
    """Complete a model after `define`: apply the tightened limits, and add what each topology must obey."""
    declared = model.declared
    topologies = declared.topologies
    if declared.splittable and not isinstance(declared.formulation, SplitSOC):
        raise InputError("this call does not work with splittable: leave it out")
    keep_arrangements(model)
    if declared.taps or declared.levers:
        link_levers(model, least_gain_of_a_step(model))
    if declared.foreign_bounds:
        raise InputError("the bounds hold for the problem as it was then, not for this one")
    if {key for key, shapes in declared.shapes_by_status.items() if shapes} - {each.status.id for each in topologies}:
        raise InputError("keep_radial needs an integer status that is also passed to add_power_flow")
    declared.notes += connectivity_notes(declared)
    _keep_spares_open(declared)
    for each in declared.grids:
        bring_into_force(each)
    if bounds is not None:
        for key, ranges in bounds.integers.items():
            model.narrow_domain(model.keyed_variables()[key], *ranges)
        for cycle in bounds.broken_cycles:
            status = cp.hstack([grid.model.z for grid in declared.grids])
            model.add("broken cycles", cp.sum(status[list(cycle)]) <= len(cycle) - 1)
    for topology in topologies:
        if declared.as_given:
            model.narrow_domain(topology.status, topology.network.closed_as_given, topology.network.closed_as_given)
        if not topology.is_radial:
            topology.shapes.append(Connected(topology.network))
        elif declared.formulation.kind != "exact":
            add_spanning_forest(topology.grids[0].model)
    secure_topologies(model)
    for topology in topologies:
        domain = model.domain(topology.status)
        for shape in topology.shapes:
            closed, usable = shape.narrowed(domain.lower > 0.5, domain.upper > 0.5)
            if (closed <= usable).all():
                model.narrow_domain(topology.status, closed, usable)
    _start_as_given(model, topologies)


def _keep_spares_open(declared: Declarations) -> None:
    """Keep the closable branches of one topology open in any other topology that did not ask for them."""
    asked = {status.variable.id: status.choices.closable is not None for status in declared.statuses if status.choices}
    if any(asked.values()) or declared.is_radial:
        for topology in declared.topologies:
            if not (asked.get(topology.status.id, True) or topology.is_radial):
                for grid in topology.grids:
                    grid.upper = np.minimum(grid.upper, grid.posed.closed_as_given)


def _start_as_given(model: Model, topologies: list[Topology]) -> None:
    """Start each status at the grid as given, and the other integer variables at the values that follow from it."""
    for topology in topologies:
        model.narrow_domain(topology.status, start=1.0 * topology.network.closed_as_given)
    if not (statuses := [topology.status for topology in topologies if topology.status.size]):
        return
    variables = model.integer_variables()
    rules, place = integer_rules(model)
    if len(rules.limit):
        lower, upper, start = bounds_of(model, variables)
        for z in statuses:
            lower[place[z.id]] = upper[place[z.id]] = start[place[z.id]]
        lower, upper = rules.narrowed(lower, upper)
        if not (lower <= upper).all():
            return
        for variable in variables:
            model.narrow_domain(variable, start=start.clip(lower, upper)[place[variable.id]])


def signature(problem: Statement) -> str:
    """Return the problem's class and options as text. Resume files and `Bounds` store it, so it must not change."""
    shown = [
        f"{field.name}={_whole_repr(value, problem.network)}"
        for field in attrs.fields(type(problem))  # type: ignore[arg-type]
        if field.name not in ("network", "formulation", "bounds")
        for value in [getattr(problem, field.name)]
        if not (field.metadata.get("added") and value == field.default)
    ]
    return f"{type(problem).__name__}({', '.join(shown)})"


def _whole_repr(value: Any, network: Network) -> str:
    """Return the `repr` of a value, with a digest where that leaves out part of the value."""
    if isinstance(value, Network):
        return f"{value!r}#{ordered_fingerprint(value)}"
    if isinstance(value, Lever | Limit):
        return f"{type(value).__name__}#{content_digest([_stated_by(value, network), value])}"
    if isinstance(value, list | tuple) and any(isinstance(item, Network | Lever | Limit) for item in value):
        return f"[{', '.join(_whole_repr(item, network) for item in value)}]"
    if "..." in (text := repr(value)) and hasattr(value, "shape"):
        return f"{text}#{hashlib.sha256(pickle.dumps(np.asarray(value).tolist())).hexdigest()[:16]}"
    return text


def _stated_by(item: Lever | Limit, network: Network) -> Any:
    """Return what a lever or a limit states in this grid. That covers data which it fetches, as from a file."""
    network = without_couplers(network)  # bounds are found on the model of all splits, and serve the problem as posed
    try:
        if isinstance(item, Lever):
            return item.settings(network)
        return linear_terms(item, network)
    except Exception:  # it is nonlinear, or fits only the grid of a state. Building the model reports a real error.
        return None
