"""The base class of everything that a plan must respect."""


class Limit:
    """Something that a plan must respect."""
