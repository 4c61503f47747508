"""The disk image of a Debian 12 guest, built once as root: `python -m tests.vm.image`.

The guest is a server as an operator would find it, before the playbook has run. It has no route
out, so the packages that the playbook installs wait in a folder that is apt's only source.
"""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.rigs.docker import ffmpeg_archive

RELEASE = "bookworm"
LOGIN = "tester"
ADDRESS = "10.0.2.15"
FFMPEG_ARCHIVE = "/srv/ffmpeg.tar"

SYSTEM = """
    apparmor ca-certificates curl dbus dbus-user-session e2fsprogs initramfs-tools iproute2 kmod
    libpam-systemd linux-image-cloud-amd64 openssh-server polkitd procps python3-apt sudo systemd
    systemd-sysv udev
"""
# The playbook would install these too, but that takes many minutes under emulation.
LARGE = """
    docker.io iptables libboost-program-options-dev libconfig++-dev libfftw3-single3
    libmbedtls-dev libzmq5
"""
FOR_STAND_INS = "python3-zmq"
LEFT_TO_THE_PLAYBOOK = """
    iputils-ping libcurl4-gnutls-dev libidn-dev libmicrohttpd-dev libmongoc-dev libsctp1 libtalloc2
    libtins-dev libyaml-0-2 libyaml-cpp-dev nftables nginx python3-numpy python3-psutil
    python3-pymongo python3-websocket
"""

INSTALL = f"""
    mount -t proc proc /proc
    printf '#!/bin/sh\\nexit 101\\n' >/usr/sbin/policy-rc.d
    chmod +x /usr/sbin/policy-rc.d
    apt-get install -qq --no-install-recommends -o DPkg::Options::=--force-unsafe-io \
        {" ".join((SYSTEM + LARGE).split())} {FOR_STAND_INS}
    rm /usr/sbin/policy-rc.d

    apt-get clean
    apt-get install -qq --no-install-recommends --download-only \
        {" ".join(LEFT_TO_THE_PLAYBOOK.split())}
    mkdir /srv/packages
    mv /var/cache/apt/archives/*.deb /srv/packages
    rm -r /var/lib/apt/lists/*

    useradd --create-home --shell /bin/bash {LOGIN}
    systemctl enable systemd-networkd
    systemctl mask systemd-networkd-wait-online serial-getty@ttyS0 getty.target \
        apt-daily.timer apt-daily-upgrade.timer dpkg-db-backup.timer e2scrub_all.timer \
        e2scrub_reap fstrim.timer
"""
FILES = {
    "etc/apt/sources.list": "deb [trusted=yes] file:/srv/packages ./",
    "etc/fstab": "/dev/vda / ext4 defaults 0 1",
    "etc/hostname": "guest",
    "etc/hosts": "127.0.0.1 localhost guest",
    "etc/resolv.conf": "",
    "etc/ssh/sshd_config.d/keys.conf": "AuthorizedKeysFile /etc/ssh/authorized_keys",
    "etc/sudoers.d/login": f"{LOGIN} ALL=(ALL) NOPASSWD: ALL",
    "etc/systemd/network/wired.network": f"[Match]\nName=e*\n[Network]\nAddress={ADDRESS}/24",
}


def cached():
    """The folder of the image, which is built if it is missing. Each recipe has its own."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sledge-test-vm"
    folder = cache / hashlib.sha256(repr((RELEASE, INSTALL, FILES)).encode()).hexdigest()[:12]
    if not folder.exists():
        if os.getuid() != 0:
            sys.exit("Building the guest's image needs root.")
        print(f"Building the guest's image in {folder}", flush=True)
        cache.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=cache) as scratch:
            tree, image = Path(scratch, "tree"), Path(scratch, "image")
            _install(tree)
            _pack(tree, image)
            image.rename(folder)
    return folder


def _mirror():
    """Where this machine's apt gets Debian from."""
    found = _output("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian").split()
    if not found:
        sys.exit("apt knows no Debian mirror. Add one to its sources, and run `apt-get update`.")
    return found[0]


def _install(tree):
    _output("debootstrap", "--variant=minbase", RELEASE, tree, _mirror())
    proxies = _output("apt-config", "dump", "Acquire::http", "Acquire::https")
    (tree / "etc/apt/apt.conf.d/proxies").write_text(proxies)
    environment = ["env", "DEBIAN_FRONTEND=noninteractive", "LC_ALL=C", "TMPDIR=/tmp"]
    script = f"apt-get update -qq\n{INSTALL}"
    # In a mount namespace of its own, so that /proc is unmounted however the script ends.
    _output("unshare", "--mount", "chroot", tree, *environment, "sh", "-ec", script)

    packages = tree / "srv/packages"
    (packages / "Packages").write_text(_output("dpkg-scanpackages", ".", cwd=packages))
    (tree / FFMPEG_ARCHIVE.lstrip("/")).write_bytes(ffmpeg_archive())
    for path, text in FILES.items():
        (tree / path).write_text(f"{text}\n")


def _pack(tree, image):
    """Write the disk, the kernel and the SSH keys to the folder `image`."""
    image.mkdir()
    _output("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", image / "key")
    shutil.copy(image / "key.pub", tree / "etc/ssh/authorized_keys")
    shutil.copy(tree / "etc/ssh/ssh_host_ed25519_key.pub", image / "host_key.pub")
    shutil.copy(tree / "vmlinuz", image)
    shutil.copy(tree / "initrd.img", image)
    _output("mke2fs", "-q", "-t", "ext4", "-d", tree, image / "disk.img", "5G")


def _output(*command, cwd=None):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, errors="replace")
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return done.stdout


if __name__ == "__main__":
    cached()
