"""Fingerprints of the package's own code, which keep caches from outliving a correction."""

from functools import cache
from hashlib import sha256
from pathlib import Path


@cache
def source_hash(*folders: str) -> str:
    """Hash the modules in some subpackages, and the table of parameters that they all read."""
    package = Path(__file__).parent
    files = sorted(path for folder in folders for path in (package / folder).rglob("*.py"))
    contents = (path.read_bytes() for path in (package / "parameters.py", *files))
    return sha256(b"".join(contents)).hexdigest()
