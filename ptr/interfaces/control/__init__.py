"""Optimal control of a simulation code that keeps its state and its control in two vectors."""
