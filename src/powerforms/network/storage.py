"""What a storage unit has besides its row among the generators."""

import attrs


@attrs.frozen(kw_only=True)
class Store:
    """PowerModels' storage model, in per unit and per unit hours."""

    energy: float  # at the start
    energy_min: float = 0.0
    energy_max: float
    charge_max: float
    discharge_max: float
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    rating: float = float("inf")  # of apparent power
    r: float = 0.0
    x: float = 0.0
    p_loss: float = 0.0
    q_loss: float = 0.0
    q_min: float = float("-inf")  # of the reactive power drawn, less its losses
    q_max: float = float("inf")
    in_snapshot: bool = False  # its energy also counts in a problem without periods
