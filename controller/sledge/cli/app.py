"""The `sledge-ctl` command: its subcommands, and how errors become exit codes."""

import logging
import math
import re
import signal
import sys
import time
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated

import typer

from sledge.cli.output import say
from sledge.errors import InputError, SledgeError

COMMANDS = (
    *("init", "examples", "validate", "schema", "plan", "apply", "destroy", "status"),
    *("capacity", "explain", "logs", "runs", "results", "exec", "doctor", "inventory", "metrics"),
    *("serve", "token", "usage", "backup", "restore", "login", "request", "end"),
    *("replay", "report", "calibrate", "solve", "experiment"),
)
"""The commands. Each is defined in the module of its name, or in the one listed below."""
_SHARED_MODULES = {
    **dict.fromkeys(("init", "examples", "validate", "schema", "inventory"), "files"),
    **dict.fromkeys(("report", "calibrate"), "replay"),
    **dict.fromkeys(("login", "request", "end"), "renting"),
    "plan": "apply",
    "restore": "backup",
}
_BURST_SECONDS = 2


def _build_app(names: Iterable[str]) -> typer.Typer:
    app = typer.Typer(
        help="Admit and enforce slices of radio, storage and CPU on an SDR testbed.",
        callback=_options,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in names:
        module = import_module(f"sledge.cli.{_SHARED_MODULES.get(name, name)}")
        if hasattr(module, "app"):
            app.add_typer(module.app, name=name)
        else:
            app.command()(getattr(module, name))
    return app


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"sledge-ctl {version('sledge-ctl')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("warning: %(message)s"))
    handler.setLevel(logging.WARNING)
    logging.getLogger("sledge").addHandler(handler)
    _interrupt_on_signals()
    # Building a command takes time, so build only the called one. `--help` needs them all.
    called = [name for name in sys.argv[1:2] if name in COMMANDS]
    try:
        _build_app(called or COMMANDS)(prog_name="sledge-ctl")
    except SledgeError as error:
        say(str(error))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except Exception as error:
        say(_without_secrets(error))
        sys.exit(1)


def _interrupt_on_signals() -> None:
    """Make a closed terminal or a `kill` roll back and clean up, as Ctrl-C does."""
    last = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal last
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a terminal that closes sends several
        # A burst counts once, so that no second signal lands before the clean-up has begun.
        if time.monotonic() - last > _BURST_SECONDS:
            last = time.monotonic()
            raise KeyboardInterrupt

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) is not signal.SIG_IGN:
            signal.signal(number, interrupt)


def _without_secrets(error: Exception) -> str:
    """The traceback of a bug, without whatever in it looks like a SIM key or a password."""
    import traceback

    from sledge.hosts.helper.redaction import redact

    return re.sub(r"[0-9A-Fa-f]{12,}", "…", redact("".join(traceback.format_exception(error))))
