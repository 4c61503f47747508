"""The `inventory` command: print a testbed's hosts as an Ansible inventory."""

from sledge.cli import output
from sledge.cli.options import File, Json


def inventory(file: File, as_json: Json = False) -> None:
    """Print the Ansible inventory for playbooks/prepare.yml."""
    from sledge.inventory import as_yaml, inventory
    from sledge.loading.testbed_file import load_testbed

    document = inventory(load_testbed(file))
    if as_json:
        output.print_json(document)
    else:
        print(as_yaml(document), end="")
