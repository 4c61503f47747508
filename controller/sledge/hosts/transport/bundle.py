"""Pack the helper's source for a host's Python, with the code that starts it there.

The host runs `BOOTSTRAP`, which reads one line of JSON: the bundle. The loader in the bundle
imports the helper's modules from memory, and calls the `main` of the one that the bundle names.
The helper then prints `GREETING`. It passes the bundle on to its supervisors and timers.
"""

import json
from functools import cache
from pathlib import Path

from sledge.hosts import helper

# Short and plain, since any login shell must pass it on. It takes the working directory off the
# module path, so that no file there is imported in place of a standard module.
BOOTSTRAP = 'import sys; del sys.path[0]; import json; B = json.loads(input()); exec(B["loader"])'
GREETING = "sledge helper 1"

# Older Pythons must be able to parse this, in order to say that they are too old.
_LOADER = """
if sys.version_info < (3, 8) or sys.platform != "linux":
    sys.exit("it runs Python %d.%d on %s" % (sys.version_info[:2] + (sys.platform,)))
import importlib.util

class BundleImporter:
    def find_spec(self, name, path, target=None):
        if name in B["sources"]:
            return importlib.util.spec_from_loader(name, self, is_package=not B["sources"][name])

    def create_module(self, spec):
        return None

    def exec_module(self, module):
        exec(compile(B["sources"][module.__name__], module.__name__, "exec"), vars(module))

sys.meta_path.insert(0, BundleImporter())
importlib.import_module("sledge.hosts.helper." + B["main"]).main(B)
"""


def packed(idle_timeout: float) -> bytes:
    """The bundle as one line. The helper exits after `idle_timeout` seconds without input."""
    bundle = {
        "bootstrap": BOOTSTRAP,
        "loader": _LOADER,
        "sources": _sources(),
        "greeting": GREETING,
        "main": "main",
        "idle_timeout": idle_timeout,
    }
    return json.dumps(bundle).encode() + b"\n"


@cache
def _sources() -> dict[str, str]:
    """The source of each module by its name. The packages that hold them are sent empty."""
    files = Path(*helper.__path__).glob("[a-z]*.py")
    modules = {f"{helper.__name__}.{file.stem}": file.read_text("utf-8") for file in files}
    return dict.fromkeys(("sledge", "sledge.hosts", helper.__name__), "") | modules
