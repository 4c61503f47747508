"""What people bring from Docker, Compose and Slurm is read, or refused with what to write."""

import re

import pytest

from sledge import InputError, load_testbed
from tests.rigs.cli import write_testbed
from tests.rigs.labs import asking, node


@pytest.fixture
def read(tmp_path):
    def read(container=None, **keys):
        slices = {"ml": asking("container", 1, image="app", **keys)}
        nodes = {"a": node(1, container={"pids": 99})}
        file = write_testbed(tmp_path / "lab.yaml", nodes=nodes, container=container, slices=slices)
        return load_testbed(file).slices["ml"]

    return read


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ({"memory": "512m", "storage": "10G"}, {"memory": "512 MiB", "storage": "10 GiB"}),
        ({"env": ["A=1", "OPTS=-x a=b", "A="]}, {"env": {"A": "", "OPTS": "-x a=b"}}),
        ({"env": ["node.role=edge"]}, {"env": {"node.role": "edge"}}),
        ({"ports": [80, "5000-5001/udp"]}, {"ports": [80, "5000/udp", "5001/udp"]}),
        ({"ports": "80-81"}, {"ports": [80, 81]}),
    ],
)
def test_dockers_spellings_mean_what_they_do_there(read, theirs, ours):
    assert read(**theirs) == read(**ours)


@pytest.mark.parametrize(
    ("keys", "advice"),
    [
        ({"mem_limit": "1g"}, "Write memory"),
        ({"cpus": 0.5}, "Write demand"),
        ({"expose": [80]}, "Write ports"),
        ({"cmd": "run"}, "It goes in command"),
        ({"restart": "always"}, "once: true, and retries"),
        ({"shm_size": "1g"}, "as large as memory"),
        ({"ports": "81-80"}, "Give a rising range"),
        ({"ports": ["1-60", "61-120"]}, "at most 100 ports"),
        ({"ports": "65535-65536"}, "should be a port"),
        ({"ports": "80-81:80-81"}, "The node's port is chosen for you"),
    ],
)
def test_the_rest_is_refused_with_what_to_write(read, keys, advice):
    with pytest.raises(InputError, match=re.escape(advice)):
        read(**keys)


@pytest.mark.parametrize(
    ("command", "operator"),
    [
        ("echo 42 > /results/out", ">"),
        ("train >>log", ">>"),
        ("train 2>&1", "2>"),
        ("make && run", "&&"),
        ("cd /app; run", ";"),
        ("run 'a b'|tee log", "|"),
        ("serve &", "&"),
        ("sh -c 'make && run > log'", None),
        ('sh -c "echo \\"a\\"; b"', None),
        (r"find . -exec rm {} \;", None),
        ("fetch http://origin/?a=1&b=2", None),
        (["expr", "2", ">", "1"], None),
    ],
)
def test_a_shells_operator_outside_quotes_is_warned_of(read, caplog, command, operator):
    read({"presets": {"p": {"image": "app", "entrypoint": command}}}, command=command)
    told = [
        re.findall(r": (\S+): has (\S+) outside quotes.*sh -c", each) for each in caplog.messages
    ]
    places = ["container.presets.p.entrypoint", "slices.ml.command"] if operator else []
    assert told == [[(place, operator)] for place in places]


def test_a_duration_with_no_unit_is_warned_of(read, caplog):
    assert read(start="2030-01-31 14:00", duration="2m") == read(
        start="2030-01-31 14:00", duration=120
    )
    [warning] = caplog.messages
    assert "slices.ml.duration: 120 has no unit, so it counts seconds" in warning
