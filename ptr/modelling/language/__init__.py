"""What a user can write. Importing this package makes NumPy's functions work on expressions."""

from ptr.modelling.language import (
    elementwise,
    matrices,
    operators,
    pieces,
    products,
    reductions,
    shaping,
    tables,
)

__all__ = [
    "elementwise",
    "matrices",
    "operators",
    "pieces",
    "products",
    "reductions",
    "shaping",
    "tables",
]
