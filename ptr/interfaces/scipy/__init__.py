"""`ptr.minimize`: SciPy's signature, on whole NumPy arrays."""
