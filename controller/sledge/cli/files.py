"""The commands that work on files alone, and contact no host."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from sledge.cli import output
from sledge.cli.options import File, Json
from sledge.cli.output import count


def init(
    file: Annotated[Path, typer.Argument(metavar="[FILE]")] = Path("testbed.yaml"),
) -> None:
    """Write a starter testbed file. It never overwrites one."""
    from sledge.loading.testbed_file import write_starter

    write_starter(file)
    print(f"Wrote {file}. Try it: sledge-ctl apply {shlex.quote(str(file))} --dry-run")


def examples(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="It is made if it is missing.")],
    force: Annotated[bool, typer.Option("--force", help="Replace files that differ.")] = False,
) -> None:
    """Write the example testbed, scenarios and playbook.

    It also writes deploy/, with the dashboard, the systemd unit and ffmpeg's Dockerfile.
    """
    from sledge.examples import write_examples

    written = count(len(write_examples(folder, force=force)), "file")
    testbed = shlex.quote(str(folder / "testbed.yaml"))
    print(f"Wrote {written} to {folder}. Try it: sledge-ctl apply {testbed} --dry-run")


def validate(file: File, as_json: Json = False) -> None:
    """Check a testbed or scenario file, offline."""
    from sledge.loading.testbed_file import testbed_in
    from sledge.testbed import read_document

    document = read_document(file)
    data = document.data
    if isinstance(data, dict) and "events" in data and "nodes" not in data:
        from sledge.replay import load_scenario

        scenario = load_scenario(file)
        testbed = scenario.testbed
        asked = list({name: None for step in scenario.steps for name in step.testbed.slices})
    else:
        testbed = testbed_in(document)
        asked = list(testbed.slices)
    if as_json:
        names = {"nodes": list(testbed.nodes), "slices": asked}
        output.print_json({"version": 1, "valid": True, "name": testbed.name, **names})
    else:
        nodes, slices = count(len(testbed.nodes), "node"), count(len(asked), "slice")
        print(f"{file} is valid: {nodes} and {slices}.")


def schema() -> None:
    """Print the testbed file's JSON Schema, for editors."""
    from sledge.loading.testbed_file import testbed_schema

    output.print_json(testbed_schema())


def inventory(file: File, as_json: Json = False) -> None:
    """Print the Ansible inventory for the playbook that `examples` writes."""
    from sledge.inventory import as_yaml, inventory
    from sledge.loading.testbed_file import load_testbed

    document = inventory(load_testbed(file))
    if as_json:
        output.print_json(document)
    else:
        print(as_yaml(document), end="")
