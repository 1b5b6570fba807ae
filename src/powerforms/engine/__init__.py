"""Send one model to the engine that suits it, and word the result."""
