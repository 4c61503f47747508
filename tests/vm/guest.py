"""A Debian guest under qemu's software emulation, which only its SSH port connects to anything."""

import os
import socket
import subprocess

from tests.rigs.waiting import eventually
from tests.vm.image import ADDRESS, LOGIN

PATIENCE = 900
"""Seconds for any one step. Emulation is slow, and slower still on a busy machine."""

_KERNEL_OPTIONS = (
    "root=/dev/vda rw console=ttyS0 quiet",
    "mitigations=off init_on_alloc=0 cryptomgr.notests",  # each saves time
    "norandmaps",  # so that qemu can reuse its translation of a program for the next run of it
    "no_timer_check",  # which can fail on a busy machine, and then the kernel panics
)


class Guest:
    """With `ssh -F guest.config`, the alias `guest` is its ordinary login and `guest-root` root.

    Its disk is an overlay on `image`, which qemu throws away when it ends. The tests act and watch
    as root, since any session of the ordinary login would keep that login from logging out.
    """

    def __init__(self, image, folder):
        self.config = folder / "ssh_config"
        self._image, self._folder = image, folder
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self._port = probe.getsockname()[1]
        (folder / "known_hosts").write_text(f"guest {(image / 'host_key.pub').read_text()}")
        self.config.write_text(f"""
            Host guest-root
                User root
                ControlMaster auto
                ControlPath {folder}/root
                ControlPersist yes
                ConnectTimeout 30
            Host guest guest-root
                HostName 127.0.0.1
                Port {self._port}
                User {LOGIN}
                HostKeyAlias guest
                UserKnownHostsFile {folder}/known_hosts
                IdentityFile {image}/key
                IdentitiesOnly yes
                BatchMode yes
                KexAlgorithms curve25519-sha256
        """)

    def __enter__(self):
        image, forward = self._image, f"tcp:127.0.0.1:{self._port}-{ADDRESS}:22"
        command = [
            *("qemu-system-x86_64", "-nodefaults", "-display", "none", "-monitor", "stdio"),
            # One CPU, since two spend their time waiting for each other on a busy machine.
            *("-accel", "tcg", "-smp", "1", "-m", "2560"),  # `doctor` wants 2,200 MB for a cell
            *("-cpu", "max"),  # the radio programs and NumPy need more than qemu's default has
            *("-kernel", image / "vmlinuz", "-initrd", image / "initrd.img"),
            *("-append", " ".join(_KERNEL_OPTIONS)),
            *("-drive", f"file={image}/disk.img,format=raw,if=virtio,snapshot=on"),
            *("-nic", f"user,model=virtio-net-pci,restrict=on,hostfwd={forward}"),
            *("-device", "virtio-rng-pci", "-serial", f"file:{self._folder}/console.log"),
            "-S",  # switched off until `power_on`
        ]
        self._qemu = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            text=True,
            env=os.environ | {"TMPDIR": str(self._folder)},
        )
        return self

    def __exit__(self, *_):
        self._disconnect()
        self._qemu.kill()
        self._qemu.communicate()

    def power_on(self):
        """Return once sshd answers. Docker starts later."""
        self._monitor("cont")
        eventually(self._answers, PATIENCE)

    def await_boot(self):
        """Return once every service has started."""
        self.run("systemctl is-system-running --wait || { systemctl --failed; exit 1; }")

    def cut_power(self):
        """Lose all that is not on the disk, and leave connections open with no answer."""
        self._disconnect()
        self._monitor("stop", "system_reset")

    def run(self, script, stdin=""):
        """What a shell script prints when root runs it. It must succeed."""
        done = self._ssh("guest-root", script, stdin=stdin)
        assert done.returncode == 0, f"{script}: exit {done.returncode}\n{done.stdout}{done.stderr}"
        return done.stdout.strip()

    def write(self, path, text):
        self.run(f'mkdir -p "$(dirname {path})" && cat >{path}', stdin=text)

    def copy(self, folder, to):
        """Copy what a folder of this machine holds, following its links."""
        with subprocess.Popen(["tar", "-chC", folder, "."], stdout=subprocess.PIPE) as archive:
            script = f"mkdir -p {to} && tar -xC {to} --no-same-owner --no-overwrite-dir"
            command = ["ssh", "-F", self.config, "guest-root", script]
            subprocess.run(command, stdin=archive.stdout, check=True, timeout=PATIENCE)
        assert archive.returncode == 0

    def _answers(self):
        assert self._qemu.poll() is None, "qemu has ended"
        return self._ssh("guest-root", "true").returncode == 0

    def _disconnect(self):
        self._ssh("-O", "exit", "guest-root")

    def _monitor(self, *commands):
        print(*commands, sep="\n", file=self._qemu.stdin, flush=True)

    def _ssh(self, *arguments, stdin=""):
        command = ["ssh", "-F", self.config, *arguments]
        return subprocess.run(
            command, input=stdin, capture_output=True, text=True, timeout=PATIENCE
        )
