"""Remedies: what the operator does after one outage, and plans that count on that."""
