"""Reads testbed files into validated, immutable values."""

from sledge.testbed.document import Document, read_document, read_text
from sledge.testbed.fields import Model, Scope
from sledge.testbed.model import Collateral, Machine, Node, Section, Slice, Ssh, Testbed
from sledge.testbed.quantities import Measure
from sledge.testbed.radio import Radio
from sledge.testbed.reader import Reader
from sledge.testbed.tenants import Tenant

__all__ = [
    "Collateral",
    "Document",
    "Machine",
    "Measure",
    "Model",
    "Node",
    "Radio",
    "Reader",
    "Scope",
    "Section",
    "Slice",
    "Ssh",
    "Tenant",
    "Testbed",
    "read_document",
    "read_text",
]
