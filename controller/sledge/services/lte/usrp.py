"""How an eNB uses its USRP."""

from sledge.services.lte.enb_options import ANTENNA_PORTS
from sledge.services.lte.settings import LteSection
from sledge.services.usrp import UsrpUse
from sledge.testbed import Node, Radio


def usrp_use(node: Node, radio: Radio, settings: LteSection) -> UsrpUse:
    return UsrpUse(
        service="lte",
        radio=radio,
        carriers=[carrier for _, carrier in settings.carriers()],
        python=node.python,
        environment=settings.environment,
        root=True,
        libraries=("sh", "-c", 'ldd "$(command -v -- "$1")"', "sh", settings.srsenb),
        arguments=settings.device_args,
        ports=int(settings.options.get(ANTENNA_PORTS, 1)),
    )
