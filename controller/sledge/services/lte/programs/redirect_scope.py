"""Run a command in a mount namespace where ./scope replaces SCOPE's hard-coded folder.

Arguments: MASKS COMMAND...
"""

from __future__ import annotations

import ctypes
import os
import stat
import sys
from pathlib import Path

FIXED = Path("/root/radio_code/scope_config")
OWN = Path("scope")
FFT_PLANS = Path("/root/.srslte_fftwisdom")

CLONE_NEWNS = 0x20000
MS_BIND, MS_REC, MS_SLAVE = 0x1000, 0x4000, 0x80000

libc = ctypes.CDLL(None, use_errno=True)


def check(result: int, action: str) -> None:
    if result != 0:
        sys.exit(f"Cannot {action}: {os.strerror(ctypes.get_errno())}")


def mount(source: Path | str, target: Path, flags: int = 0, kind: bytes | None = None) -> None:
    paths = os.fsencode(source), os.fsencode(target)
    check(libc.mount(*paths, kind, ctypes.c_ulong(flags), None), f"mount {target}")


def shadow(folder: Path) -> None:
    """Mount a tmpfs with the same entries over a folder, so that new entries stay off the disk."""
    real = Path(f"/proc/self/fd/{os.open(folder, os.O_RDONLY)}")
    mount("tmpfs", folder, kind=b"tmpfs")
    folder.chmod(stat.S_IMODE(real.stat().st_mode))
    for entry in real.iterdir():
        copy = folder / entry.name
        if entry.is_symlink():
            copy.symlink_to(os.readlink(entry))
            continue
        if entry.is_dir():
            copy.mkdir()
        else:
            copy.touch()
        mount(entry, copy, MS_BIND | MS_REC)


def main(masks: str, *command: str) -> None:
    (OWN / "slicing").symlink_to(Path(masks).resolve())
    check(libc.unshare(CLONE_NEWNS), "make a mount namespace")
    mount("none", Path("/"), MS_SLAVE | MS_REC)
    if not FIXED.is_dir():
        nearest = next(parent for parent in FIXED.parents if parent.is_dir())
        shadow(nearest)
        FIXED.mkdir(parents=True)
        if nearest == FFT_PLANS.parent and not os.path.lexists(FFT_PLANS):
            # Keep the FFT plans outside the tmpfs, or each start would spend seconds on them.
            FFT_PLANS.symlink_to(Path("kept").resolve() / FFT_PLANS.name)
    mount(OWN, FIXED, MS_BIND)
    os.umask(0o022)  # so that the login can read root's files. The unit's folder is private
    os.execvp(command[0], command)


if __name__ == "__main__":
    main(*sys.argv[1:])
