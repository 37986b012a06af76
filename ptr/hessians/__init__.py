"""Exact, difference and quasi-Newton Hessians of the Lagrangian."""
