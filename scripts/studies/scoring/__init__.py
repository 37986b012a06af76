"""Scores ptr on test sets, beside other solvers and published tables."""
