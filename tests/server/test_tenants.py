"""The limits of tenants that the file does not list, or no longer lists."""

import re

import pytest
import yaml

from sledge.loading.tenant_keys import ForbiddenError
from sledge.loading.testbed_file import write_starter
from tests.rigs.labs import asking
from tests.server.rig import cores

STRICT = {"max_value": 2, "max_demand": {"transcode": 1}, "max_duration": "1h"}


def test_the_star_sets_the_limits_of_unlisted_tenants_only(stepped):
    lab = stepped.start(tenants={"*": STRICT, "beta": {}})

    with pytest.raises(ForbiddenError, match="limit of 2"):
        lab.put("job", cores(1, value=3))
    assert lab.put("job", cores(2, value=100), "beta").state == "running"


@pytest.mark.parametrize("when", ["while serving", "before a restart", "while stopped"])
def test_a_removed_tenant_gains_nothing(stepped, when):
    lab = stepped.start(tenants={"alpha": STRICT})
    lab.put("kept", cores(0.5))
    if when != "while stopped":
        lab.edit(tenants={})
    if when != "while serving":
        lab.start(tenants={})

    for more in (cores(0.5, value=100), cores(4), cores(0.5, duration="2h")):
        with pytest.raises(ForbiddenError):
            lab.put("job", more)
    assert lab.state("kept") == "running"
    assert lab.put("other", cores(4, value=100), "never-listed").state == "running"


def test_a_removed_tenant_gets_the_stricter_of_each_limit_until_it_is_listed_again(stepped):
    lab = stepped.start(
        tenants={"alpha": {"max_value": 500, "max_slices": 3, "media": "clip-alpha"}}
    )
    star = {"max_value": 7, "non_preemptible": True, "media": ["clip-alpha", "clip-beta"]}

    lab.edit(tenants={"*": star})
    limits = lab.loop.reloader.latest.of("alpha")
    assert (limits.max_value, limits.max_slices, limits.non_preemptible) == (7, 3, False)
    assert limits.granted("media") == ("clip-alpha",)

    lab.edit(tenants={"alpha": star})
    assert lab.put("job", cores(1, input="clip-beta", preemptible=False)).state == "running"


def test_the_tenant_in_the_starter_file_gets_each_of_its_services_at_once(stepped, tmp_path):
    write_starter(file := tmp_path / "starter.yaml")
    text = re.sub(r"imsi: (\d+)", r"imsi: '\1'", file.read_text())  # or YAML reads it as octal
    keys = yaml.safe_load(text)
    lab, own = stepped.start(**keys, cache={}, transcode={}), keys["tenants"]["alpha"]

    lab.put("cell", asking("lte", 12, subscribers=own["subscribers"]))
    lab.put("radio", asking("wifi", 1, client=own["clients"][0]))
    lab.put("job", asking("transcode", 0.5))

    assert {n: each.reason for n, each in lab.slices().items() if each.state != "running"} == {}


def test_a_duration_without_a_unit_draws_a_warning(lab):
    [warning] = lab.alpha.put("job", cores(1, duration=7200))["warnings"]

    assert warning.startswith("job.duration: 7200 has no unit")
    assert "warnings" not in lab.alpha.put("job", cores(1, duration="1h30m"))
