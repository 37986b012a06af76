"""Element functions: scalar formulas as graphs, their derivatives, and running them on arrays."""
