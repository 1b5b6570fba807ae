"""Test a lever: that it states the same settings every time, and that a relaxation keeps the plans that use it."""

import copy
import pickle
from collections.abc import Callable
from typing import Any

import attrs
import cloudpickle
import numpy as np

from powerforms.basics.digest import content_digest
from powerforms.engine.bounding.choice import usual_relaxations
from powerforms.engine.bounding.plan_check import miss_of_plan
from powerforms.engine.heuristics.secure_model import compile_ac
from powerforms.engine.heuristics.starts import Start, solve_from
from powerforms.engine.routing import working
from powerforms.errors import InputError, one_line
from powerforms.formats.load import NetworkSource, load
from powerforms.levers.base import Lever, name_of, place_all
from powerforms.levers.injections import injection_levers
from powerforms.network.data import Network
from powerforms.network.fingerprint import ordered_fingerprint
from powerforms.powerflow.selection import select
from powerforms.problems.opf import OPF
from powerforms.reductions.spec import ModelSpec
from powerforms.runtime.clock import Clock
from powerforms.solvers.methods.least_miss import Undecided

_LOAD_FACTORS = 0.85, 1.0  # the range of those of the sampled periods
_HOURS = 0.5, 2.0


@attrs.frozen(eq=False, repr=False)
class LeverCheck:
    """True if nothing is wrong. `failures` has a sentence on the first failure of each kind.

    The kinds are "statement", "repeatability", "pickling", "periods" and "relaxation".
    """

    lever: str
    plans: int  # how many sampled plans were lifted into a relaxation
    failures: dict[str, str]

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        if self.failures:
            causes = (f"{kind}: {cause}" for kind, cause in self.failures.items())
            return "\n".join([f"The lever {self.lever!r} is wrong.", *causes])
        if not self.plans:
            return f"The lever {self.lever!r} is stated correctly, but no plan was found to test its bound with."
        return f"The lever {self.lever!r} passes, with {self.plans} sampled plan{'s' * (self.plans > 1)}."


def check_lever(lever: Lever, network: NetworkSource, *, samples: int = 2, seed: int = 0) -> LeverCheck:
    """Test that a lever keeps its contract with the engines, on a grid.

    The lever must state valid settings, state the same ones each time and in a worker process, and leave itself and
    the grid unchanged. Then the AC problem is solved over two random periods, and the relaxation that `certify` would
    use must hold that plan at no more than its cost. Passing is evidence, not proof.

    Parameters
    ----------
    lever : Lever
        The lever to test.
    network : path, name, pandapower net, pypowsybl network or Network
        A grid on which the lever can be stated. A small one is quicker.
    samples : int, default 2
        The number of plans.
    seed : int, default 0
        The seed of the random numbers.

    Returns
    -------
    LeverCheck
        It is true if the lever passes. Its `failures` give the cause of each kind of failure, and so does its text.

    Examples
    --------
    >>> class Import(pf.Lever):
    ...     def settings(self, network):
    ...         return pf.LeverSettings(ids=["cable"], injections=[{2: 1}], lower=0, upper=50, price_up=20)
    >>> pf.check_lever(Import(), "pglib_opf_case5_pjm", samples=1)
    The lever 'Import' passes, with 1 sampled plan.
    """
    if not isinstance(lever, Lever):
        raise InputError(f"check_lever takes a powerforms.Lever object, not {lever!r}")
    if not isinstance(samples, int) or samples < 1:
        raise InputError(f"samples must be a whole number, one or more, not {samples!r}")
    trial = _Trial(lever, load(network), np.random.default_rng(seed))
    trial.run("statement", trial.statement)
    if not trial.failures:
        trial.run("repeatability", trial.repeatability)
    if not trial.failures:
        trial.run("pickling", trial.pickling)
    with working(workers=1):
        for _ in range(samples):
            if not trial.failures:
                trial.run("periods", trial.sampled_plan)
    return LeverCheck(name_of(lever), trial.plans, trial.failures)


@attrs.define
class _Trial:
    """The tests of one lever. Each returns a sentence on the cause of its failure, or None if it passes."""

    lever: Lever
    network: Network
    random: np.random.Generator
    plans: int = 0
    failures: dict[str, str] = attrs.Factory(dict)

    def run(self, kind: str, test: Callable[[], str | None]) -> None:
        """Run one test, and record its failure or its `InputError` if that is the first of its kind."""
        try:
            cause = test()
        except InputError as error:
            cause = f"{one_line(error)}."
        if cause is not None:
            self.failures.setdefault(kind, cause)

    def statement(self) -> str | None:
        """Test that the lever offers valid settings, also after each outage, and leaves the network unchanged."""
        own = copy.deepcopy(attrs.evolve(self.network, source=None))
        placed = injection_levers(place_all([self.lever], own))
        if ordered_fingerprint(own) != ordered_fingerprint(self.network):
            return "settings changes the network that it is given."
        if not placed:
            return f"It offers no setting in {self.network.name}."
        for outage in select(self.network, "all").outages:
            placed[0].ramp_after(outage)
        return None

    def repeatability(self) -> str | None:
        """Test that `settings` gives the same answer twice and leaves the lever unchanged."""
        before = content_digest(self.lever)
        if self._settings_of(self.lever) != self._settings_of(self.lever):
            return "settings gives different answers for the same grid, so the plan and the bound would not agree."
        if content_digest(self.lever) != before:
            return "settings changes the lever, but each worker has a copy of its own."
        return None

    def pickling(self) -> str | None:
        """Test that a pickled copy of the lever, as a worker gets it, states the same settings."""
        try:
            sent = pickle.loads(cloudpickle.dumps(self.lever))
        except Exception as error:  # an attribute may refuse with any error
            return f"It cannot be sent to a worker: {one_line(error)}."
        if self._settings_of(sent) != self._settings_of(self.lever):
            return "A copy in a worker would state other settings."
        return None

    def _settings_of(self, lever: Any) -> str:
        """Return a digest of the settings that a lever states for the network."""
        return content_digest(lever.settings(self.network))

    def sampled_plan(self) -> str | None:
        """Solve two periods with random loads, and record a failure if the relaxation cuts off the AC plan."""
        factors = self.random.uniform(*_LOAD_FACTORS, 2).tolist()
        hours = self.random.uniform(*_HOURS, 2).tolist()
        spec = ModelSpec(OPF(self.network, levers=[self.lever], periods=factors, hours=hours))
        ac = compile_ac(spec)
        plan = solve_from(ac, Start())[0]
        relaxed = spec.varied(formulation=usual_relaxations(ac.model)[0])

        def is_kept() -> str | None:
            if plan is None:
                return None
            try:
                miss = miss_of_plan(relaxed, plan, Clock())
            except Undecided:
                return None
            self.plans += 1
            if miss is None:
                return None
            return f"The constraint group {miss.group!r} cuts off an AC plan, by {miss.violation:.3g}."

        self.run("relaxation", is_kept)
        return None
