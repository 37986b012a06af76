"""Benchmarks against other solvers, and the scaling study. Each solve is its own process."""
