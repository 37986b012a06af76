"""Newton steps on the barrier problem's optimality conditions."""
