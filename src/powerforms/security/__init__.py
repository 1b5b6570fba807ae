"""Branch outages: the flows after them, and what a plan must hold."""
