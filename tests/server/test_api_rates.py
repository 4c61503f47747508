"""What running slices do now. The hardware is simulated."""

import pytest

from tests.rigs.labs import asking
from tests.rigs.waiting import eventually
from tests.server.rig import cores


def test_a_tenant_gets_the_cpu_and_throughput_of_its_own_running_slices(lab):
    lab.alpha.put("video", cores(0.5))
    lab.alpha.put("cell", asking("lte", 12, subscribers=["ue-alpha"], traffic="download"))
    lab.alpha.put("link", asking("wifi", 1, client="viewer-alpha", video=True))
    lab.alpha.put("waiting", cores(9))
    lab.beta.put("theirs", cores(1))

    def measured():
        rates = lab.alpha.get("rates")["slices"]
        flowing = [rates.get(n, {}).get("throughput", {}).get("downlink") for n in ("cell", "link")]
        is_busy = rates.get("video", {}).get("cores") == pytest.approx(0.5, rel=0.2)
        return all(flowing) and is_busy and rates

    rates = eventually(measured)
    assert rates.keys() == {"video", "cell", "link"}
    assert (rates["video"]["quota"], rates["video"]["throughput"]) == (0.5, {})
    assert "cores" not in rates["cell"], "its eNB may serve other tenants too"
