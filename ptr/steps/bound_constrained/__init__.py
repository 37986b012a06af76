"""Steps that minimise an augmented Lagrangian within bounds."""
