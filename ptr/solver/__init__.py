"""The life cycle of one solve: options, checks, reformulation, method choice, result."""
