"""The helper's modules, packed to be sent to a host's Python, and the code that starts them there.

1. The host runs `BOOTSTRAP`, which reads `opening`: a line of JSON that holds the loader.
2. The loader prints `QUESTION` and the version of its bytecode.
3. It reads `modules`, and runs the entry point. That prints `GREETING`.

A host whose bytecode is the same as ours gets that, since compiling is a third of the helper's
start. Any other host gets the source.
"""

import json
import marshal
import re
import threading
import zlib
from binascii import b2a_base64
from functools import cache
from importlib.machinery import SourceFileLoader
from importlib.util import MAGIC_NUMBER
from pathlib import Path

from sledge.hosts import helper

# Short and plain, since any login shell must pass it on. The rest arrives on standard input.
BOOTSTRAP = (
    "import gc, sys; gc.disable(); del sys.path[0]; "
    'import json; B = json.loads(input()); exec(B["loader"])'
)
QUESTION = "sledge bytecode"
GREETING = "sledge helper 1"

_LOADER = """
if sys.version_info < (3, 8) or sys.platform != "linux":
    sys.exit("it runs Python %d.%d on %s" % (sys.version_info[:2] + (sys.platform,)))
import binascii, marshal, zlib
Module = type(sys)

if "modules" not in B:  # the helper passes them on to the processes that it starts
    version = getattr(sys.modules.get("_frozen_importlib_external"), "MAGIC_NUMBER", b"")
    print("\\n" + B["question"], version.hex(), flush=True)
    B["modules"] = input()

def import_on_first_use(name):
    def attribute(key):
        if key.startswith("__"):
            raise AttributeError(key)
        withdraw(name)
        return getattr(__import__(name), key)
    sys.modules.setdefault(name, Module(name)).__getattr__ = attribute

def withdraw(name):
    if getattr(sys.modules.get(name), "__spec__", True) is None:
        del sys.modules[name]

if sys.version_info < (3, 12):  # `datetime` would define its classes, and then replace them
    try:
        sys.modules["datetime"] = __import__("_datetime")
    except ImportError:
        pass

# Only for the helper. The others run for weeks, and Python may be upgraded in that time.
postponed = [name for name in B["postponed"] if B["main"] == "main" and name not in sys.modules]
for name in postponed:
    import_on_first_use(name)
package = sys.modules["sledge.hosts.helper"] = Module("sledge.hosts.helper")
for name, code in marshal.loads(zlib.decompress(binascii.a2b_base64(B["modules"]))):
    module = sys.modules[package.__name__ + "." + name] = Module(package.__name__ + "." + name)
    setattr(package, name, module)
    exec(compile(code, name, "exec") if isinstance(code, str) else code, vars(module))
    if name == B["main"]:
        break
for name in postponed:
    withdraw(name)
gc.freeze()  # modules are never garbage
gc.enable()
module.main(B)
"""
_POSTPONED = (
    *("hashlib", "queue", "shlex", "shutil", "signal", "subprocess"),
    *("array", "fnmatch", "ipaddress", "ntpath", "selectors"),  # through pathlib and socket
)
"""Standard modules that the helper imports, but does not need in order to observe a host."""
_OLDEST_FORMAT = 4
"""The version of `marshal` in Python 3.8."""
_ENTRY_POINTS = ("supervisor", "timer", "main")
_IMPORT = re.compile(r"^from sledge\.hosts\.helper(?:\.(\w+) | import (\([^)]*|.*))", re.MULTILINE)
_PACKING = threading.Lock()  # or each host's thread would pack the modules for itself


def opening(idle_timeout: float) -> bytes:
    settings = {
        "bootstrap": BOOTSTRAP,
        "loader": _LOADER,
        "question": QUESTION,
        "greeting": GREETING,
        "postponed": _POSTPONED,
        "main": "main",
        "idle_timeout": idle_timeout,
    }
    return json.dumps(settings).encode() + b"\n"


def modules(bytecode_version: str) -> bytes:
    with _PACKING:
        return _packed(compiled=bytecode_version == MAGIC_NUMBER.hex())


@cache
def _packed(*, compiled: bool) -> bytes:
    codes: dict[str, object] = {}

    def add(name: str) -> None:
        """Add one of the helper's modules, after those that it imports."""
        if name not in codes:
            file = Path(*helper.__path__, f"{name}.py")
            source = file.read_text("utf-8")
            for imported in re.findall(r"\w+", " ".join(map("".join, _IMPORT.findall(source)))):
                add(imported)
            codes[name] = SourceFileLoader(name, str(file)).get_code(name) if compiled else source

    for name in _ENTRY_POINTS:
        add(name)
    packed = marshal.dumps(list(codes.items()), marshal.version if compiled else _OLDEST_FORMAT)
    return b2a_base64(zlib.compress(packed, level=1))
