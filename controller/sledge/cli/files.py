"""The commands that work on files alone."""

from sledge.cli import output
from sledge.cli.options import File, Json


def validate(file: File, as_json: Json = False) -> None:
    """Check a testbed file, offline."""
    from sledge.cli.tables import count
    from sledge.control import load_testbed

    testbed = load_testbed(file)
    if as_json:
        names = {"nodes": list(testbed.nodes), "slices": list(testbed.slices)}
        output.print_json({"version": 1, "valid": True, "name": testbed.name, **names})
    else:
        nodes, slices = count(len(testbed.nodes), "node"), count(len(testbed.slices), "slice")
        print(f"{file} is valid: {nodes} and {slices}.")
