"""The security-constrained optimal power flow (SCOPF) of one topology."""
