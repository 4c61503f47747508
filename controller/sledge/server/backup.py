"""Back up all that `serve` stores of one testbed, and restore it on this machine or another."""

import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from sledge.control.discovery import roster
from sledge.control.discovery.rentals import database_of
from sledge.control.summaries import apply_stats
from sledge.errors import InputError
from sledge.hosts import Lab
from sledge.hosts.helper import disk
from sledge.server.storage import archive as archives
from sledge.server.storage import sqlite
from sledge.server.storage.archive import Manifest
from sledge.server.storage.sqlite import StorageError
from sledge.server.storage.store import ServerStore, serve_lock
from sledge.server.tenancy.tokens import Tokens, tokens_file
from sledge.testbed import Testbed

_REQUESTS, _TOKENS = "requests.db", "tokens.db"


@dataclass(frozen=True)
class Restored:
    """What a restore has done."""

    manifest: Manifest
    requests: int
    tokens: int | None
    """None if this machine's own tokens were kept."""
    replaced: Path | None
    """The folder that now holds the files that were replaced."""


def back_up(testbed: Testbed, lab: Lab, archive: Path, *, force: bool = False) -> Manifest:
    """Write an archive. It changes no stored file, and the server may be running."""
    if archive.exists() and not (force and archive.is_file()):
        raise InputError(
            f"{archive}: exists. Choose another name, or add --force to replace a file"
        )
    places = _places(testbed, lab)
    stored = {name: path for name, path in places.items() if path.exists()}
    if stored.keys().isdisjoint([_REQUESTS, _TOKENS]):
        raise InputError(
            f"{places[_REQUESTS].parent}: `serve` has stored nothing of {testbed.name} here. "
            "Run `backup` as the server's user, and with its --dry-run and --mock-state if any"
        )
    with _scratch(None) as folder:
        for name, path in stored.items():
            (sqlite.snapshot if path.suffix == ".db" else shutil.copy)(path, folder / name)
        manifest = Manifest(
            testbed=testbed.name,
            simulated=lab.simulated,
            created_at=datetime.now(UTC).replace(microsecond=0),
            files=archives.checksums(folder / name for name in stored),
        )
        archives.pack(folder, manifest, archive)
    return manifest


def restore(testbed: Testbed, lab: Lab, archive: Path, *, force: bool = False) -> Restored:
    """Put an archive's files in place. The next `serve` settles them with what the hosts run."""
    places = _places(testbed, lab)
    home = places[_REQUESTS].parent
    with serve_lock(home), _scratch(home) as folder:
        manifest = archives.unpack(archive, folder, places)
        _check_origin(archive, manifest, testbed, lab)
        requests, tokens = _prepare(archive, folder, testbed)
        places = {name: path for name, path in places.items() if name in manifest.files}
        in_use = {name: path for name, path in places.items() if _is_in_use(path, testbed)}
        if lab.simulated and _TOKENS in in_use:  # the real server uses them too
            del places[_TOKENS], in_use[_TOKENS]
        if in_use and not force:
            raise InputError(
                *(f"{path}: exists" for path in in_use.values()),
                "Nothing was restored. Add --force to replace what this machine has stored",
            )
        replaced = _set_aside(in_use, home) if in_use else None
        for name, path in places.items():
            _install(folder / name, path)
    return Restored(manifest, requests, tokens if _TOKENS in places else None, replaced)


def _places(testbed: Testbed, lab: Lab) -> dict[str, Path]:
    """Where each file of a backup belongs. Some paths depend on where the testbed file is."""
    return {
        _TOKENS: tokens_file(testbed.name),
        _REQUESTS: database_of(lab.state_dir, testbed.name),
        "roster.json": roster.local_file(lab.state_dir, testbed),
        "applies.json": apply_stats.stats_file(lab.state_dir, testbed),
    }


@contextmanager
def _scratch(parent: Path | None) -> Iterator[Path]:
    """A private folder to work in. A failed read or write becomes an error that names its file."""
    try:
        with tempfile.TemporaryDirectory(prefix=".sledge-", dir=parent) as folder:
            yield Path(folder)
    except OSError as error:
        place = error.filename or parent or tempfile.gettempdir()
        raise StorageError(f"{place}: {error.strerror}") from None


def _check_origin(archive: Path, manifest: Manifest, testbed: Testbed, lab: Lab) -> None:
    if manifest.testbed != testbed.name:
        raise InputError(
            f'{archive}: is a backup of "{manifest.testbed}", and {testbed.path} describes '
            f'"{testbed.name}". Nothing was restored'
        )
    if manifest.simulated and not lab.simulated:
        raise InputError(
            f"{archive}: is a backup of a dry run, whose requests must not reach real hosts. "
            "Restore it with --dry-run and --mock-state"
        )


def _prepare(archive: Path, folder: Path, testbed: Testbed) -> tuple[int, int]:
    """Check and migrate the unpacked databases, and count their requests and tokens."""
    try:
        for database in folder.glob("*.db"):
            sqlite.check(database)
        with ServerStore(folder) as store, Tokens(testbed.name, folder / _TOKENS) as tokens:
            store.mark_restored()
            return len(store.requests), len(tokens.owners())
    except StorageError as error:
        cause = str(error).replace(f"{folder}/", "")
        raise InputError(f"{archive}: {cause}. Nothing was restored") from None


def _is_in_use(path: Path, testbed: Testbed) -> bool:
    """Whether replacing a file would lose something. Even `token list` makes an empty tokens.db."""
    if path.name != _TOKENS or not path.exists():
        return path.exists()
    try:
        with Tokens(testbed.name) as tokens:
            return bool(tokens.owners())
    except StorageError:
        return True


def _set_aside(files: Mapping[str, Path], home: Path) -> Path:
    """Copy files into a new folder, so that a restore of the wrong archive can be undone."""
    folder = Path(tempfile.mkdtemp(prefix=f"replaced-{datetime.now():%Y%m%d-%H%M%S}-", dir=home))
    for name, path in files.items():
        for part in _existing([path, *sqlite.companions(path)]):
            shutil.copy2(part, folder / part.name.replace(path.name, name))
    return folder


def _install(source: Path, path: Path) -> None:
    """Replace a file at one stroke. A database is written through SQLite, which minds its log."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    if path.suffix != ".db":
        disk.write(path, source.read_bytes().decode(errors="replace"))
        return
    path.touch(mode=0o600)
    try:
        sqlite.check(path)
    except StorageError:  # SQLite cannot write to a damaged database, which is set aside by now
        for part in _existing([path, *sqlite.companions(path)]):
            part.unlink()
    sqlite.snapshot(source, path)


def _existing(paths: Iterable[Path]) -> list[Path]:
    return [path for path in paths if path.exists()]
