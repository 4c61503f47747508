"""The `sledge-ctl` command line, with one module for each command.

A command imports what it needs only when it runs, so that it starts quickly.
"""

__all__ = ["main"]


def main() -> None:
    """Run `sledge-ctl`."""
    from sledge.cli import start_up

    start_up.shorten()

    from sledge.cli import app

    app.main()
