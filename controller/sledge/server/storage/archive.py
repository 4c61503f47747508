"""Write and read a backup: a gzipped tar of files, with a manifest of their checksums."""

import gzip
import hashlib
import os
import shutil
import tarfile
import tempfile
import zlib
from collections.abc import Collection, Iterable
from pathlib import Path

from pydantic import AwareDatetime, BaseModel, ValidationError

from sledge.errors import InputError

_MANIFEST = "manifest.json"
_VERSION = 1


class Manifest(BaseModel):
    """What a backup is of."""

    version: int = _VERSION
    testbed: str
    simulated: bool
    created_at: AwareDatetime
    files: dict[str, str]
    """The SHA-256 of each file, by its name."""


def checksums(files: Iterable[Path]) -> dict[str, str]:
    found = {}
    for path in sorted(files):
        with path.open("rb") as file:
            found[path.name] = hashlib.file_digest(file, "sha256").hexdigest()
    return found


def pack(folder: Path, manifest: Manifest, archive: Path) -> None:
    """Write the manifest's files to a private `archive`, whole or not at all."""
    (folder / _MANIFEST).write_text(manifest.model_dump_json(indent=1), encoding="utf-8")
    try:
        with tempfile.TemporaryDirectory(prefix=".sledge-", dir=archive.parent) as scratch:
            (draft := Path(scratch, archive.name)).touch(0o600)
            with draft.open("wb") as file:
                with tarfile.open(fileobj=file, mode="w:gz", compresslevel=6) as tar:
                    for name in (_MANIFEST, *manifest.files):
                        tar.add(folder / name, name)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(archive)
    except OSError as error:
        raise InputError(f"{archive}: cannot be written: {error.strerror}") from None


def unpack(archive: Path, folder: Path, names: Collection[str]) -> Manifest:
    """Check an archive, and write those of its files that have these `names` to `folder`."""
    try:
        source = archive.open("rb")
    except OSError as error:
        raise InputError(f"{archive}: cannot be read: {error.strerror}") from None
    try:
        with source, gzip.open(source) as plain, tarfile.open(fileobj=plain, mode="r|") as tar:
            for member in tar:
                if member.name in (_MANIFEST, *names) and member.isfile():
                    _extract(tar, member, folder / member.name)
            while plain.read(1 << 20):  # gzip compares its checksum only at the very end
                pass
    except (gzip.BadGzipFile, tarfile.TarError, zlib.error, EOFError) as error:
        raise damaged(archive, str(error)) from None
    manifest = _read_manifest(archive, folder / _MANIFEST)
    found = checksums(path for path in folder.iterdir() if path.name != _MANIFEST)
    if wrong := {name for name, _ in found.items() ^ manifest.files.items()}:
        raise damaged(archive, f"{min(wrong)} does not match the manifest")
    return manifest


def damaged(archive: Path, cause: str) -> InputError:
    return InputError(f"{archive}: is damaged, or is not a backup ({cause}). Nothing was restored")


def _extract(tar: tarfile.TarFile, member: tarfile.TarInfo, path: Path) -> None:
    content = tar.extractfile(member)
    assert content
    path.touch(0o600)
    with path.open("wb") as file:
        shutil.copyfileobj(content, file)


def _read_manifest(archive: Path, path: Path) -> Manifest:
    try:
        manifest = Manifest.model_validate_json(path.read_bytes())
    except (FileNotFoundError, ValidationError):
        raise damaged(archive, "it has no readable manifest") from None
    if manifest.version > _VERSION:
        raise InputError(f"{archive}: was written by a newer sledge-ctl. Upgrade this one")
    return manifest
