"""Local search for AC-feasible plans, on one compiled AC model."""
