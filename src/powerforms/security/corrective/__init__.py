"""Corrective actions (remedies): what the operator does after a contingency, and plans that rely on that."""
