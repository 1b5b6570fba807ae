"""A built model in, values and a status out. Nothing here knows of power systems."""
