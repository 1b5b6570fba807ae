"""A seeded sweep over every pair of options, on a small grid from every source. `python tests/sweep` runs it all."""
