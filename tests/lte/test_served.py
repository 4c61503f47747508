"""What a tenant of `serve` is told about its phones."""

import json

from tests.lte.lab import ask
from tests.rigs.waiting import eventually
from tests.server.rig import Served


def test_a_tenant_learns_why_its_phone_has_no_service_and_nothing_of_another(tmp_path, mock):
    lab = Served(tmp_path / "lab.yaml", mock).start()
    try:
        lab.alpha.put("first", ask(48, "ue-alpha", value=2, traffic="download"))
        waiting = lab.beta.put("second", ask(12, "ue-beta"))
        assert waiting["no_service"] == "ue-beta until the slice is admitted"

        lab.alpha.put("first", ask(24, "ue-alpha", value=2, scheduler="waterfilling"))
        assert "no_service" not in lab.beta.sees("second", "running")
        [log] = mock.folder.glob("edge1/*/units/epc-*/log")
        with log.open("a") as file:
            file.write("Attach request -- IMSI: 001010000000002\nMAC code failure\n")
        [finding] = eventually(lambda: lab.beta.slice("second").get("findings"))
        assert finding.startswith("ue-beta cannot attach: authentication failed")
        assert "beta" not in json.dumps([lab.alpha.get("slices"), lab.alpha.get("events")])
    finally:
        lab.stop()
