"""The machines of a file can be read whatever else is wrong with it."""

import pytest

from sledge.control import sites
from sledge.services import SERVICES
from sledge.testbed import Reader, Scope, read_document
from tests.testbed.test_as_people_type import CLEAN

WITH_CLIENT = f"""{CLEAN}\
ssh: {{user: operator}}
wifi:
  clients:
    viewer: {{host: v.example, workdir: /srv/s, radio: {{model: n210, address: 192.0.2.12}}}}
"""


def read_logins(folder, text):
    (folder / "lab.yaml").write_text(text)
    document, reader = read_document(folder / "lab.yaml"), Reader(Scope(folder), {})
    sections = [service.section for service in SERVICES.values() if service.section]
    return reader.logins(document.path, document.data, sections), reader.mistakes


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        ("{d1: 24", "{d5: 24"),
        ("x310", "x999"),
        ("n210", "n999"),
        ("cores: 6", "cors: 6"),
        ("earfcn: 3400", "subscribers_file: gone.csv"),
        ("slices:", "tenants: 7\nslics:"),
        ("  clients:", "  channels: [99]\n  clients:"),
    ],
)
def test_a_mistake_elsewhere_hides_no_machine(tmp_path, clean, typed):
    assert clean in WITH_CLIENT
    testbed, _ = read_logins(tmp_path, WITH_CLIENT.replace(clean, typed))
    found = [(s.endpoint.user, s.endpoint.host, s.workdir) for s in sites(testbed).values()]
    assert testbed.name == "lab"
    assert found == [("operator", "server1.example", None), ("operator", "v.example", "/srv/s")]


@pytest.mark.parametrize(
    ("clean", "typed", "path"),
    [
        ("name: lab", "nam: lab", ("name",)),
        ("user:", "usr:", ("ssh", "usr")),
        ("host: v.", "hst: v.", ("wifi", "clients", "viewer", "host")),
    ],
)
def test_a_mistake_in_a_login_is_still_refused(tmp_path, clean, typed, path):
    testbed, [mistake] = read_logins(tmp_path, WITH_CLIENT.replace(clean, typed))
    assert (testbed, mistake.path) == (None, path)
