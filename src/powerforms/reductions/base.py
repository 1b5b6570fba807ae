"""The base class of the transformations that make a problem easier to solve."""

import enum
from typing import Any, ClassVar

from powerforms.errors import InputError
from powerforms.model.declarations import BuildSettings
from powerforms.model.model import Model


class Kind(enum.Enum):
    """How the plans of a reduced problem relate to those of the original one."""

    EQUIVALENT = "equivalent"  # both have the same optimum
    RESTRICTION = "restriction"  # the reduced problem has fewer plans
    RELAXATION = "relaxation"  # it has more plans, or prices them lower
    APPROXIMATION = "approximation"  # it only resembles the original one

    @property
    def keeps_plans(self) -> bool:
        """Whether each plan of the reduced problem is a plan of the original one."""
        return self in (Kind.EQUIVALENT, Kind.RESTRICTION)

    @property
    def keeps_bounds(self) -> bool:
        """Whether each lower bound of the reduced problem is a lower bound of the original one."""
        return self in (Kind.EQUIVALENT, Kind.RELAXATION)


class Reduction:
    """A transformation of a problem. Use it through `ModelSpec.reduced_by`, which records it."""

    kind: ClassVar[Kind]

    def refusal(self, model: Model) -> str | None:
        """Return why the reduction does not apply to the problem that built this model, or None if it does."""
        return None

    def accepts(self, model: Model) -> bool:
        """Return whether the reduction applies to the problem that built this model."""
        return self.refusal(model) is None

    def require(self, model: Model) -> None:
        """Raise an `InputError` with the refusal, if there is one."""
        if (refusal := self.refusal(model)) is not None:
            raise InputError(refusal)

    def apply(self, spec: Any) -> Any:
        """Return the `ModelSpec` of the reduced problem."""
        return spec

    def configure(self, settings: BuildSettings) -> BuildSettings:
        """Return the settings under which the problem is to state its model."""
        return settings

    def modify(self, model: Model) -> None:
        """Change the model once the problem has stated it."""

    def invert(self, plan: Any) -> Any:
        """Return a plan of the reduced problem in the terms of the original one."""
        return plan
