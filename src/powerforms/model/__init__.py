"""The model that a problem builds, what it declares for the engines, and the values of a solved model."""
