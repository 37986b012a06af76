"""Ways in from SciPy and TAO."""
