"""The tuning numbers of the security-constrained dispatch."""

import attrs


@attrs.frozen(kw_only=True)
class Settings:
    """When a solve ends, which outages it solves, and how far it steps."""

    thorough: bool  # or else quick, for one of the many topologies of a search

    # When to end.
    patience: int  # rounds without a gain
    gain: float  # the share of the cost that counts as one
    settled: float  # the share of the cost that the error of the linearisation may be worth at the end
    rounds: int = 80
    least_radius: float = 0.02  # if the constraints cannot be met, and must be trusted less far, no point is sought
    pause: float = 10.0  # seconds after which a solve that has a plan hands it in, so that Ctrl-C finds one

    # Which outages to solve.
    suspects: int = 40  # from the start, because they were violated in other topologies
    critical: float = 0.08  # the share of the outages that stay in view because they come near to a limit
    between_sweeps: float = 2.0  # other work between two assessments of all outages, in multiples of one
    banked: float = 3e-4  # of the cost: with remedies, a point that gains so much gets all outages at once

    # The move limits.
    newton_rounds: int = 4  # a solve that goes well is over after so many, and needs no damping
    widen: float = 2.5  # after a step that gains half of what it promised
    shrink: tuple[float, float] = 0.6, 0.35  # after a step that is undone, and after a further one
    fresh_radius: float = 0.2  # at least, when limits turn up that no step has known of
    restoring: float = 0.15  # of the step before, for one that is to restore the limits
    proximal: float = 0.3  # what a move as far as the radius costs, against what a step is likely to gain

    # The small penalty with which steps are judged: so many times the highest multiplier, and a share of the penalty.
    overprice: float = 3.0
    least_price: float = 0.01
    near: float = 3e-3  # once a step promises less than this share of the cost, it is time for a secure point

    # The solve of a step.
    accuracy: float = 1e-4  # as a share of what it is likely to gain
    first_multiplier: float = 0.1  # of its weight: where to start for a constraint that may prove too hard to meet
    repeats: int = 8  # while it breaks cuts that stand for remedies
    curved_directions: int = 25  # in which the constraints' curvature counts; each costs as much as a constraint


THOROUGH = Settings(thorough=True, patience=4, gain=1e-5, settled=1e-7)
QUICK = Settings(thorough=False, patience=2, gain=1e-4, settled=1e-6)
