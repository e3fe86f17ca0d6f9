"""The `igs` command. It imports JAX only once a command runs, so that `--help` is quick."""

import gc
import io
import os
import sys

from .app import app

INTERRUPTED = 130  # the exit status after Ctrl-C


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # A redirected one may have no λ, as on Windows.
            stream.reconfigure(errors="backslashreplace")
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or JAX takes 75% of a GPU
    if "--no-tune" not in sys.argv:
        # Tuning factorises many small blocks, and idle BLAS threads spin on the cores that XLA
        # needs.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing and tracing make millions of objects that stay, and looking for garbage among them
    # would take a sixth of the run, and another second at its end.
    gc.set_threshold(200_000, 20, 100)
    try:
        app(prog_name="igs")
    except SystemExit as stop:
        if stop.code == INTERRUPTED:  # An orderly exit would wait for XLA to finish its step.
            sys.stdout.flush()
            os._exit(INTERRUPTED)
        raise
    finally:
        gc.freeze()
