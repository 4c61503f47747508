"""Tenants with images of their own on one real node, for a namespace's tests and the guest's.

`root` runs a shell script as root in the node's network. Beyond the node lies one namespace, which
stands for a phone, a core network, a radio, a server in the lab and the Internet.
"""

import base64
import json
import shlex
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import requests

from tests.rigs.waiting import eventually

NODE, PHONE, CORE = "10.192.1.1", "10.192.0.2", "10.192.1.2"
RADIO, LAB_SERVER, INTERNET = "192.168.10.2", "192.168.77.7", "203.0.113.7"
BEYOND = (PHONE, CORE, RADIO, LAB_SERVER, INTERNET)
NODE_SERVICE = 7000

SERVE = "mkdir -p /w; echo up > /w/index.html; httpd -p 81 -h /w; exec httpd -f -p 80 -h /w"
WEB = {"command": ["sh", "-c", SERVE], "ports": [80]}
"""Publishes port 80, and listens on 81 too."""


@contextmanager
def surroundings(root, netns, busybox):
    """Make the namespace `netns` beyond the node, with a web server there and one on the node."""
    beyond, pids = f"ip netns exec {netns}", f"/run/{netns}.pids"
    addresses = "\n".join(
        f"ip -n {netns} address add {each} dev node; ip route replace {each} via {CORE}"
        for each in BEYOND
        if each != CORE
    )
    root(f"""set -e
        ip netns add {netns}
        ip link add beyond type veth peer name node netns {netns}
        ip address add {NODE}/30 dev beyond; ip link set beyond up
        ip -n {netns} address add {CORE}/30 dev node; ip -n {netns} link set node up
        ip -n {netns} link set lo up; ip -n {netns} route add default via {NODE} src {CORE}
        {addresses}
        iptables -I FORWARD -i beyond -j ACCEPT  # as `lte.nat` does for its phones
        {beyond} {busybox} httpd -f -p 80 -h /usr/share >/dev/null 2>&1 & echo $! >{pids}
        {busybox} httpd -f -p {NODE_SERVICE} -h /usr/share >/dev/null 2>&1 & echo $! >>{pids}
    """)
    try:
        yield
    finally:
        root(f"""kill $(cat {pids}); rm {pids}; iptables -D FORWARD -i beyond -j ACCEPT
            ip link delete beyond; ip netns delete {netns}""")


def own(image, cores=0.1, **keys):
    """A request for a tenant's own image."""
    return {"service": "container", "demand": {"d1": cores}, "image": image, **keys}


def running(caller, name, request):
    """Ask for a slice, and return it once it runs, however long that takes a guest."""
    caller.put(name, request, expect=None)
    return caller.sees(name, "running", 600)


@contextmanager
def command(caller, name, *words, expect=200, **keys):
    """Start a command, and give the objects of the answer as they come."""
    with requests.Session() as session:
        session.trust_env = False
        with session.post(
            f"{caller.url}/api/v1/slices/{name}/exec",
            json={"command": words, **keys},
            headers={"Authorization": f"Bearer {caller.token}"},
            stream=True,
            timeout=600,
        ) as response:
            assert response.status_code == expect, response.text
            yield (json.loads(line) for line in response.iter_lines(None) if line)


def outcome(messages):
    """A command's exit code, output and errors."""
    *pieces, last = messages
    streams = (
        b"".join(base64.b64decode(each[stream]) for each in pieces if stream in each)
        for stream in ("stdout", "stderr")
    )
    return last["exit_code"], *streams


def shell(caller, name, script):
    """What a script prints in a container. It must succeed."""
    with command(caller, name, "sh", "-c", script) as messages:
        code, output, errors = outcome(messages)
    assert code == 0, errors
    return output.decode().strip()


def trying(targets, busybox=""):
    """A script that prints each `host:port` that accepts a connection."""
    attempt = f'{busybox} nc -w 20 "${{t%:*}}" "${{t##*:}}" -e true 2>/dev/null && echo "$t"'
    return f"for t in {shlex.join(targets)}; do {attempt}; done; true"


def reached(caller, name, targets):
    return set(shell(caller, name, trying(targets)).split())


def check_networks(lab, root, netns, busybox, image):
    """Who reaches whom, with the default settings and then with `egress`."""
    alpha, beta = lab.alpha, lab.beta
    published = {
        name: running(caller, name, own(image, **WEB))["address"]
        for caller, name in ((alpha, "web"), (alpha, "second"), (beta, "other"))
    }
    web, other = shell(alpha, "web", "hostname -i"), shell(beta, "other", "hostname -i")
    gateway = shell(alpha, "web", "ip route | awk '/default/ {print $3}'")
    link_local = root("ip -6 -o address | awk '$2 ~ /^sl/ {print $4}' | cut -d/ -f1").split()
    own_ports = {"web:81", f"{web}:81", published["web"]}
    services = [f"{host}:{NODE_SERVICE}" for host in (gateway, NODE, "172.17.0.1")]
    beyond = [f"{each}:80" for each in BEYOND]
    closed = [*services, f"{other}:80", f"{other}:81", *beyond]
    everything = [*own_ports, *closed, *(f"{each}%eth0:{NODE_SERVICE}" for each in link_local)]

    assert set(root(trying(closed, busybox)).split()) == set(closed), "they must be open at all"
    assert reached(alpha, "second", everything) == own_ports
    from_phone = trying([*published.values(), f"{web}:81", f"{web}:80"], busybox)
    assert root(f"ip netns exec {netns} sh -c {shlex.quote(from_phone)}").split() == [
        *published.values()
    ]

    def once_applied(egress, expected):
        lab.edit(container=lab.keys["container"] | {"egress": egress})
        eventually(lambda: f"daddr {expected[0]}" in root("nft list ruleset"), 600)
        running(alpha, "second", own(image, **WEB, env={"EGRESS": str(egress)}))
        return reached(alpha, "second", closed)

    assert once_applied(["internet"], ["0.0.0.0/0"]) == {f"{INTERNET}:80"}
    assert once_applied(["10.0.0.0/8", "192.168.0.0/17"], ["192.168.0.0/17"]) == {
        f"{LAB_SERVER}:80"
    }


_FILL = "dd if=/dev/zero bs=1M count=8"
WRITERS = {
    "results": (f"{_FILL} of=/results/big", "its results"),
    "root": (f"{_FILL} of=/big", "its root file system"),
    "hosts": (f"{_FILL} >> /etc/hosts", "its root file system"),
    "volume": (f"{_FILL} of=/volume/big", "its root file system"),
    "small-files": ("mkdir /d; cd /d; seq 1000 | xargs touch", "its root file system"),
    "unlinked": (f"exec 3>/results/big; rm /results/big; {_FILL} >&3", "deleted but still open"),
    "unlinked-root": (f"exec 3>/big; rm /big; {_FILL} >&3", "deleted but still open"),
    "log": ("seq 100000", "its log"),
}
"""Scripts that outgrow 0.8 MB, and the place that their owner is told of. /volume is a VOLUME."""
WITHIN_LIMIT = (
    f"exec 3>/dev/shm/big; rm /dev/shm/big; {_FILL} >&3; dd if=/dev/zero of=/small bs=100k count=1"
)
"""Shared memory counts against memory, not storage."""


def check_storage(lab, image, at_once=None):
    """`at_once` bounds how many containers start together, for a slow node."""
    scripts = {"modest": WITHIN_LIMIT} | {name: script for name, (script, _) in WRITERS.items()}

    def ask(name):
        script = f"{scripts[name]}; exec sleep 9999"
        lab.alpha.put(name, own(image, command=["sh", "-c", script], storage="0.8 MB"), None)

    with ThreadPoolExecutor(at_once or len(scripts)) as threads:
        list(threads.map(ask, scripts))

    for name, (_, place) in WRITERS.items():
        eventually(lambda name=name: "outgrown" in lab.alpha.slice(name).get("reason", ""), 600)
        stopped = lab.alpha.slice(name)
        assert (stopped["state"], place in stopped["reason"]) == ("down", True), stopped
    assert lab.alpha.sees("modest", "running", 600)
    assert all("restarted" not in lab.alpha.story(name) for name in scripts)
