"""Grids as per-unit arrays, and the readers and writers that lead to and from them."""
