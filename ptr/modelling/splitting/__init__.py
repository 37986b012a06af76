"""Which rank owns each variable and row and evaluates each point, and in what order they lie."""
