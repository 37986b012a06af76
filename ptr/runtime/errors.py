"""The exceptions that all ranks raise together, and help with their wording."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The problem, an option or a file cannot be used. It is raised on every rank."""


class Stopped(Exception):
    """Raised on every rank, to leave an iteration that a limit or a signal has cut short."""


def nearest(word: str, valid: Iterable[str]) -> str:
    """The valid word that most resembles `word`, whatever the letter case."""
    spellings = {name.lower(): name for name in valid}
    return spellings[get_close_matches(word.lower(), spellings, n=1, cutoff=0.0)[0]]
