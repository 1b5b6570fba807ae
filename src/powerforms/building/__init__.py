"""From a problem to its model, and from a solved model to values."""
