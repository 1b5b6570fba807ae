"""Time limits, workers, and the tasks that they share."""
