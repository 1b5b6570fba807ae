"""One folder for each file format, which reads it and writes it."""
