"""`ptr.check_derivatives`."""
