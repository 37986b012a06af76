"""The filter of Niu and Yuan, section 2.4."""

_MARGIN = 1e-4

Filter = list[list[float]]
"""Pairs of violation and objective."""


def acceptable(entries: Filter, violation: float, objective: float) -> bool:
    """(2.18)."""
    return all(
        violation < (1 - _MARGIN) * h or objective < f - _MARGIN * violation for h, f in entries
    )


def add(entries: Filter, violation: float, objective: float) -> None:
    """Adds a pair, and drops those that it dominates."""
    entries[:] = [[h, f] for h, f in entries if h < violation or f < objective]
    entries.append([violation, objective])
