"""The `schema` command: print the testbed file's JSON Schema."""

from sledge.cli import output


def schema() -> None:
    """Print the testbed file's JSON Schema, for editors."""
    from sledge.loading.testbed_file import testbed_schema

    output.print_json(testbed_schema())
