"""The `calibrate` command."""

import math
from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.options import Json
from sledge.cli.replay import RunFolder
from sledge.errors import InputError


def calibrate(
    folder: RunFolder,
    margin: Annotated[
        float, typer.Option(metavar="PERCENT", help="The least safety margin to add.")
    ] = 20,
    settle: Annotated[
        float, typer.Option(metavar="SECONDS", help="How much to leave out after each event.")
    ] = 2,
    as_json: Json = False,
) -> None:
    """Fit each node's collateral to a recorded run."""
    from sledge import replay
    from sledge.replay.calibration.collateral import grouped

    for option, value in (("--margin", margin), ("--settle", settle)):
        if not 0 <= value < math.inf:
            raise InputError(f"{option}: should be a number from 0 up")
    found = replay.calibrate(replay.read_run(folder), margin=margin / 100, settle=settle)
    if as_json:
        output.print_json(found.to_dict())
    else:
        print(found.to_yaml(), end="")
    for refusal in grouped(found.refusals):
        output.say(f"warning: {refusal}")
