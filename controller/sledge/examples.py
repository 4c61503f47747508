"""Write the example testbed, scenarios, playbook and deployment files that the manual names."""

import os
from collections.abc import Iterator
from pathlib import Path

from sledge.errors import InputError

ENTRIES = ("testbed.yaml", "scenarios", "playbooks", "deploy")
# A wheel has them inside the package. An editable install reads them from the checkout.
_IN_WHEEL = Path(__file__).with_name("example_files")
_ROOT = _IN_WHEEL if _IN_WHEEL.is_dir() else Path(__file__).parents[2]


def write_examples(folder: Path, *, force: bool = False) -> list[Path]:
    """Copy the examples into `folder`, and return the files that were missing or different.

    Without `force`, nothing is written if a file there differs from its example.
    """
    try:
        copies = {
            target: source
            for entry in ENTRIES
            for source in _files(_ROOT / entry)
            if not _is_copy(target := folder / source.relative_to(_ROOT), source)
        }
        if not force and (taken := [target for target in copies if os.path.lexists(target)]):
            raise InputError(
                "\n".join(f"{target}: exists, and differs from the example" for target in taken)
                + "\nNothing was written. Choose another folder, or add --force to replace those."
            )
        for target, source in copies.items():
            _write(target, source)
    except OSError as error:
        place = error.filename or folder
        raise InputError(f"{place}: cannot be written: {error.strerror}") from None
    return list(copies)


def _files(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    elif path.name != "__pycache__":  # pip compiles the playbook's script
        for child in sorted(path.iterdir()):
            yield from _files(child)


def _is_copy(target: Path, source: Path) -> bool:
    return target.is_file() and target.read_bytes() == source.read_bytes()


def _write(target: Path, source: Path) -> None:
    """Replace `target` itself, even if it is a link. The user's umask sets its permissions."""
    target.parent.mkdir(parents=True, exist_ok=True)
    target.unlink(missing_ok=True)
    target.touch(0o777 if source.stat().st_mode & 0o100 else 0o666)
    target.write_bytes(source.read_bytes())
