"""What a plan may change: switching, busbar splits, taps, shunts and corrective redispatch."""
