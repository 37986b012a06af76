"""Names from the .col and .row files beside an .nl file."""

from pathlib import Path

from ptr.interfaces.ampl.header import as_written
from ptr.runtime.errors import InputError


def read_names(path: Path, count: int, fallback: str) -> list[str] | None:
    """The first `count` lines, or None without the file. A .row file goes on with objectives."""
    if not path.is_file():
        return None
    try:
        data = as_written(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        text = data.decode()
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    names = (
        [line.strip() for line in text.strip().split("\n", count)[:count]] if text.strip() else []
    )
    if len(names) < count:
        raise InputError(
            f"{path} has {len(names)} names, but its .nl file needs {count}. Write both again, or"
            " remove it"
        )
    return [name or f"{fallback}[{k}]" for k, name in enumerate(names)]
