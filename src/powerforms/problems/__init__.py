"""Problems, each stated as its mathematics."""
