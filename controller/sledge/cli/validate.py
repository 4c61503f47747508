"""The `validate` command: check a testbed or scenario file without contacting any host."""

from sledge.cli import output
from sledge.cli.options import File, Json
from sledge.cli.output import count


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
