"""Tells whether the compiled kernels match their sources. setup.py runs this file too."""

from hashlib import blake2b
from pathlib import Path


def digest() -> str:
    folder = Path(__file__).parent
    sources = sorted([*folder.glob("[!_.]*.py"), *folder.glob("[!_.]*.pxd")])
    return blake2b(b"".join(path.read_bytes() for path in sources)).hexdigest()
