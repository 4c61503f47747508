"""Keep Open5GS's subscribers equal to the policy's, and end the sessions of those who have left."""

from __future__ import annotations

import json
import subprocess
from contextlib import closing
from http.client import HTTPConnection
from itertools import count
from typing import Any, Iterator, Mapping, NamedTuple

import pymongo
from bson.int64 import Int64

from .files import SST

_PATIENCE_SECONDS = 5
_PAGE = 100
_UNLIMITED = {side: {"value": 10, "unit": 3} for side in ("downlink", "uplink")}  # Gbit/s
_PRIORITY = {"priority_level": 8, "pre_emption_capability": 1, "pre_emption_vulnerability": 1}


class Database:
    """The subscribers in Open5GS's MongoDB. The core looks one up at each attach."""

    def __init__(self, uri: str, apn: str) -> None:
        patience = 1000 * _PATIENCE_SECONDS
        self._client = pymongo.MongoClient(
            uri, serverSelectionTimeoutMS=patience, socketTimeoutMS=patience
        )
        self._subscribers, self._apn = self._client.get_default_database().subscribers, apn

    def ping(self) -> None:
        self._client.admin.command("ping")

    def provision(self, sims: Mapping[str, tuple[int, Mapping[str, Any]]]) -> None:
        """Make these the only subscribers. `sims` has each IMSI's SD and its keys."""
        self._subscribers.delete_many({"imsi": {"$nin": list(sims)}})
        for imsi, (sd, sim) in sims.items():
            qos = {"index": sim["5qi"], "arp": _PRIORITY}
            session = {"name": self._apn, "type": 1, "qos": qos, "ambr": _UNLIMITED}
            its_slice = {"sst": SST, "sd": f"{sd:06x}", "default_indicator": True}
            fields = {f"security.{key}": sim[key] for key in ("k", "op", "opc", "amf")}
            fields.update(ambr=_UNLIMITED, slice=[{**its_slice, "session": [session]}])
            # The core counts the sequence number up, and reads it only as a 64-bit integer.
            first = {"security.sqn": Int64(sim["sqn"])}
            update = {"$set": fields, "$setOnInsert": first}
            self._subscribers.update_one({"imsi": imsi}, update, upsert=True)


class Registration(NamedTuple):
    """A UE that the AMF knows."""

    imsi: str
    amf_id: int | None
    """Its id on the link to the gNB, while it is connected."""
    sds: frozenset[int]
    """The slices in which it has a session."""


class Amf:
    """The AMF's list of UEs, and its service interface."""

    def __init__(self, host: str, info_port: int, service_port: int) -> None:
        self._host, self._info_port, self._service_port = host, info_port, service_port

    def registrations(self) -> Iterator[Registration]:
        for page in count():
            with closing(HTTPConnection(self._host, self._info_port, _PATIENCE_SECONDS)) as link:
                link.request("GET", f"/ue-info?page={page}&page_size={_PAGE}")
                ues = json.load(link.getresponse())["items"]
            for ue in (ue for ue in ues if ue.get("supi")):
                connected = ue.get("cm_state") == "connected"
                slices = (each.get("snssai", {}) for each in ue.get("pdu_sessions", ()))
                yield Registration(
                    ue["supi"].partition("-")[2],
                    ue.get("gnb", {}).get("amf_ue_ngap_id") if connected else None,
                    frozenset(int(each["sd"], 16) for each in slices if each.get("sd")),
                )
            if len(ues) < _PAGE:
                return

    def deregister(self, imsi: str) -> None:
        """End a UE's sessions, and ask it to register again.

        A change in the database does not reach a UE that is attached. So this sends the notice of
        3GPP TS 29.503 with which a UDM withdraws a registration. That takes HTTP/2, and so curl.
        """
        notice = {"deregReason": "REREGISTRATION_REQUIRED", "accessType": "3GPP_ACCESS"}
        path = f"namf-callback/v1/imsi-{imsi}/dereg-notify"
        curl = ["curl", "-q", "--silent", "--http2-prior-knowledge", "--noproxy", "*"]
        curl += ["--max-time", str(_PATIENCE_SECONDS), "--data", json.dumps(notice)]
        curl += ["--header", "Content-Type: application/json"]
        # Whether it worked shows in `registrations`.
        subprocess.run([*curl, f"http://{self._host}:{self._service_port}/{path}"], check=False)
