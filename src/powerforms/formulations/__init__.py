"""How power flow is written: exactly, approximately, or as a convex relaxation."""
