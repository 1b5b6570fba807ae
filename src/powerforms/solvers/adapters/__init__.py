"""One adapter for each solver library."""
