"""The `igs` command. It imports JAX only once a command runs, so that `--help` is quick."""

from .app import app


def main() -> None:
    app(prog_name="igs")
