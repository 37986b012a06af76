"""What the derivative checker found."""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Mismatch:
    """One wrong entry. `row` and `column` are global indices, and the gradient's row is 0.

    Attributes:
        derivative: `gradient`, `jacobian`, `transpose` (of a shell Jacobian) or `hessian`.
        row_name: The problem's name for the row.
        column_name: The problem's name for the variable.
        given: The entry that the problem gave.
        expected: The entry by differences, or for `transpose` by the forward product.
        missing: Whether the matrix stores no such entry.
    """

    derivative: str
    row: int
    column: int
    row_name: str
    column_name: str
    given: float
    expected: float
    missing: bool = False

    def __str__(self) -> str:
        given = "not in the pattern" if self.missing else f"given {self.given:.8g}"
        return f"({self.row_name}, {self.column_name}): {given}, expected {self.expected:.8g}"


@dataclass
class Report:
    """What `ptr.check_derivatives` found. It is true if the check passed, and prints as text.

    It is the same on every rank, and nothing in it is collective.

    Attributes:
        ok: Whether every derivative passed.
        verdicts: A few words for each derivative that the problem has.
        mismatches: The wrong entries, up to the limit for each derivative.
    """

    ok: bool = True
    verdicts: dict[str, str] = field(default_factory=dict)
    mismatches: list[Mismatch] = field(default_factory=list)

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = []
        for derivative, verdict in self.verdicts.items():
            lines.append(f"{derivative}: {verdict}")
            lines += [f"  {found}" for found in self.mismatches if found.derivative == derivative]
        return "\n".join(lines)
