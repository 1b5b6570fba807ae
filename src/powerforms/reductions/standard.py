"""The reductions that leave the network as it is, and change only what the problem asks of it."""

import attrs

from powerforms.model.declarations import BuildSettings, Security
from powerforms.model.model import Model
from powerforms.reductions.base import Kind, Reduction


class WithoutCorrectiveActions(Reduction):
    """Secure the grid by preventive actions alone. Such a plan is still secure where corrective ones are allowed."""

    kind = Kind.RESTRICTION

    def refusal(self, model: Model) -> str | None:
        """Refuse a problem that has no corrective actions to leave out."""
        return None if model.declared.security.has_remedies else "the problem allows no corrective actions"

    def modify(self, model: Model) -> None:
        """Remove the corrective actions from the security level."""
        model.declared.security = attrs.evolve(
            model.declared.security, corrective_actions=0, corrective_ramp=0.0, has_corrective_levers=False
        )


class WithoutSecurity(Reduction):
    """Leave out all contingencies."""

    kind = Kind.RELAXATION

    def modify(self, model: Model) -> None:
        """Set the security level to "none"."""
        model.declared.security = Security()


class GridAsGiven(Reduction):
    """Hold every branch, tap and shunt where the source has it.

    This is no restriction, because it also drops the shapes that the problem asks for, such as a radial one.
    """

    kind = Kind.APPROXIMATION

    def configure(self, settings: BuildSettings) -> BuildSettings:
        """Ask for the topology and the taps as given."""
        return attrs.evolve(settings, as_given=True)


class AnyCost(Reduction):
    """Let a cost term that is not convex take any value. That is enough to prove that no plan exists."""

    kind = Kind.RELAXATION

    def configure(self, settings: BuildSettings) -> BuildSettings:
        """Allow such cost terms."""
        return attrs.evolve(settings, any_cost=True)


@attrs.frozen(eq=False)
class RepresentativePeriods(Reduction):
    """Keep a few periods, each of which lasts as long as all those that it represents."""

    kind = Kind.APPROXIMATION
    hours: dict[int, float]  # by the position of the period

    def configure(self, settings: BuildSettings) -> BuildSettings:
        """Name the periods to keep."""
        return attrs.evolve(settings, kept_periods=self.hours)
