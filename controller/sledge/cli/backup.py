"""The `backup` and `restore` commands."""

from pathlib import Path
from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.options import DryRun, File, Json, MockState, hardware


def backup(
    file: File,
    out: Annotated[Path, typer.Option(metavar="ARCHIVE", help="The .tar.gz file to write.")],
    force: Annotated[bool, typer.Option("--force", help="Replace that file.")] = False,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Save all that `serve` stores, even while it runs."""
    from sledge.control import load_testbed
    from sledge.hosts import RealLab
    from sledge.server.backup import back_up

    testbed = load_testbed(file)
    with hardware(dry_run, mock_state) as mock:
        manifest = back_up(testbed, mock or RealLab(), out, force=force)
    if "requests.db" not in manifest.files:
        output.say("warning: `serve` has stored no requests here, so the backup has none")
    if as_json:
        output.print_json(manifest.model_dump(mode="json") | {"version": 1, "archive": str(out)})
    else:
        output.print_summary(f"Saved {', '.join(manifest.files)} in {out}.", simulated=dry_run)


def restore(
    file: File,
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="What `backup` wrote.")],
    force: Annotated[
        bool, typer.Option("--force", help="Replace what this machine has stored.")
    ] = False,
    dry_run: DryRun = False,
    mock_state: MockState = None,
    as_json: Json = False,
) -> None:
    """Bring back a backup, for the next `serve` to go on from."""
    from sledge.control import load_testbed
    from sledge.hosts import RealLab
    from sledge.server.backup import restore as restore_archive
    from sledge.testbed import times

    testbed = load_testbed(file)
    with hardware(dry_run, mock_state) as mock:
        done = restore_archive(testbed, mock or RealLab(), archive, force=force)
    if dry_run and not mock_state:
        output.say("warning: without --mock-state, the requests are checked but not kept")
    if done.tokens:
        output.say("warning: tokens that were revoked after the backup are valid again")
    if as_json:
        output.print_json(
            {
                "version": 1,
                "simulated": dry_run,
                "created_at": done.manifest.model_dump(mode="json")["created_at"],
                "requests": done.requests,
                "tokens": done.tokens,
                "replaced": done.replaced and str(done.replaced),
            }
        )
        return
    tokens = "" if done.tokens is None else f" and {output.count(done.tokens, 'token')}"
    sentences = [
        f"Restored {output.count(done.requests, 'request')}{tokens}, "
        f"as of {times.show(done.manifest.created_at)}.",
        "This machine's tokens stay as they are." if done.tokens is None else "",
        f"The files that were replaced are in {done.replaced}." if done.replaced else "",
    ]
    output.print_summary(" ".join(filter(None, sentences)), simulated=dry_run)
