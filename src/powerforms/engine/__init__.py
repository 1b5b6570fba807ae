"""Route a model to the engine that suits it, and describe the result."""
