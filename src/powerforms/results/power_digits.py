"""How finely a result's powers are shown, so that a low-voltage feeder is as legible as a transmission grid."""

from typing import Any

import pandas as pd


def power_digits(solution: Any) -> int:
    """Return the decimals of a power in MW: 2 if any unit has 10 MW in any state, 3 from 1 MW, and else 4."""
    powers = solution.in_all_states("gen").p_mw.abs()
    if powers.empty or powers.max() >= 10:
        return 2
    return 3 if powers.max() >= 1 else 4


def noticed_moves(solution: Any) -> pd.DataFrame:
    """Return the redispatch of all the result's states, without the moves that would be shown as zero."""
    moves = solution.in_all_states("redispatch")
    return moves[moves.move_mw.abs() >= 0.5 * 10 ** -power_digits(solution)]
