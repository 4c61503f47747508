"""A service's part of the testbed file's format."""

from collections.abc import Iterator
from typing import ClassVar

from sledge.errors import Mistake
from sledge.testbed import Measure, Section, Slice, Testbed


class ServiceFormat:
    """A service's keys and their checks. Reading a file needs no more of a `Service` than this."""

    name: ClassVar[str]
    measure: ClassVar[Measure]
    """The unit of its demands and allocations."""
    step: ClassVar[float | None] = None
    """The smallest amount that a node can grant, or None for a service that radios give."""
    slice_kind: ClassVar[type[Slice]]
    section: ClassVar[type[Section] | None] = None

    def mistakes(self, testbed: Testbed) -> Iterator[Mistake]:
        """What is wrong across the keys of a testbed, each of which is valid alone."""
        yield from ()

    def warnings(self, testbed: Testbed) -> Iterator[Mistake]:
        """What is valid in a testbed, but probably not what its author wants."""
        yield from ()
