"""Transformations of a problem, each of which states whether its plans and its bounds carry back."""
