"""From CVXPY expressions to matrices, cones and derivatives."""
