"""Computing a step from a local model."""
