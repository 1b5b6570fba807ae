"""Proven bounds: cutting planes, tightening, probing and branching."""
