"""Warnings that point at the user's own line."""

import contextlib
import inspect
import os
import sys
import warnings

# The package, and the module that its decorators come from.
_OWN_FILES = (os.path.dirname(__file__) + os.sep, contextlib.__file__.removesuffix(".py"))


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the package the cause was found."""
    if sys.version_info >= (3, 12):
        warnings.warn(message, UserWarning, stacklevel=2, skip_file_prefixes=_OWN_FILES)
        return
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, UserWarning, stacklevel=level)
