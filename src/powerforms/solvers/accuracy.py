"""How exactly a cost is known, and so when it counts as zero.

A verified point may miss each equation by a tolerance, and its cost is uncertain by what that is worth at its prices.
Without a notion of zero, such a remainder would leave a relative gap of 100%.
"""

_TOLERANCE = 1e-6  # per unit, that of the AC check
_COLUMNS = 5000  # in a larger model the misses add up: so many columns double the error
_NEVER_ZERO = 0.01  # however high the prices are
NEGLIGIBLE = 1e-5  # the error where no price is known: that at a price of 10


def cost_error(price: float, columns: int = 0) -> float:
    """Return the uncertainty of a cost, given the largest marginal cost `price` and the size of the model."""
    return _TOLERANCE * price * (1 + columns / _COLUMNS)


def is_zero(cost: float, error: float = NEGLIGIBLE) -> bool:
    """Return whether a cost is zero to within its uncertainty."""
    return abs(cost) <= min(error, _NEVER_ZERO)
