"""The base class of everything that a plan may change."""


class Lever:
    """Something that a plan may change."""
