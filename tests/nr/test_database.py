"""Provisioning, against a real MongoDB where one is installed."""

import shutil
import subprocess
import tempfile
from urllib.parse import quote

import pymongo
import pytest
from bson.int64 import Int64

from sledge.services.nr.programs.core import Database
from tests.lte.lab import KEY, OPC

SIM = {"k": KEY, "op": None, "opc": OPC, "amf": "8000", "sqn": 32, "5qi": 9}

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not shutil.which("mongod"), reason="no mongod")]


@pytest.fixture
def uri():
    with tempfile.TemporaryDirectory() as folder:  # whose path is short enough for a socket
        command = ["mongod", "--dbpath", folder, "--bind_ip", f"{folder}/db.sock"]
        command += ["--unixSocketPrefix", folder]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL) as mongod:
            try:
                yield f"mongodb://{quote(folder, safe='')}%2Fdb.sock/open5gs"
            finally:
                mongod.kill()


def test_subscribers_follow_the_policy_and_keep_their_sequence_numbers(uri):
    with pymongo.MongoClient(uri, serverSelectionTimeoutMS=120_000) as client:
        subscribers = client.open5gs.subscribers
        assert subscribers.count_documents({}) == 0
        database = Database(uri, "internet")
        database.provision({"1": (1, SIM), "2": (2, SIM)})
        assert type(subscribers.find_one({"imsi": "1"})["security"]["sqn"]) is Int64
        subscribers.update_one({"imsi": "1"}, {"$inc": {"security.sqn": 32}})  # as an attach does

        database.provision({"1": (16, SIM | {"op": OPC, "opc": None})})
        [kept] = subscribers.find()
        assert kept["security"] == {"k": KEY, "op": OPC, "opc": None, "amf": "8000", "sqn": 64}
        [part] = kept["slice"]
        assert (part["sd"], part["default_indicator"]) == ("000010", True)
        assert part["session"][0]["name"] == "internet"
