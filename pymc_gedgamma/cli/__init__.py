"""The ``gedgamma`` command. Imports wait until the arguments are read, so that help is quick."""

import atexit
import gc
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from .._files import handling
from .options import parse
from .terminal import say


def _start_quickly() -> None:
    """Tune the interpreter for a short process of our own."""
    sys.setswitchinterval(2e-4)  # Threads wait this long for the GIL after each kernel.
    gc.set_threshold(200_000)  # Imports leave little garbage.
    atexit.register(gc.freeze)  # Spares the last collection.


def _discard_output() -> None:
    """Keep Python from flushing, at its exit, to a reader that has gone."""
    with open(os.devnull, "w") as nowhere:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(nowhere.fileno(), stream.fileno())


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parse(argv)
    if argv is None:
        _start_quickly()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version.
        warnings.simplefilter("default", UserWarning)  # They are part of the output.
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}", sys.stderr)
        try:
            # Unlike the default, an exit lets temporary files be removed.
            with handling([signal.SIGTERM], lambda number, _: sys.exit(128 + number)):
                from .running import run

                run(arguments)
        except BrokenPipeError:
            _discard_output()
            return 1
        except (ValueError, OSError, MemoryError) as error:
            say(f"gedgamma: {error}", sys.stderr)
            return 1
        except KeyboardInterrupt:
            return 130
    return 0
