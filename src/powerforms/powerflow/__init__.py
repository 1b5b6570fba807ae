"""Outages: which of them count, and the power flows after them."""
