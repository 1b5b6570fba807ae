"""Methods that solve many models: tightening, certifying, diagnosing, comparing, checking."""
