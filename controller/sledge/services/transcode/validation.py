"""Checks of transcode slices that need more than one key."""

import re
from collections.abc import Iterator

from sledge.errors import Mistake
from sledge.services.transcode.settings import TranscodeSection, TranscodeSlice
from sledge.testbed import Testbed


def find_mistakes(testbed: Testbed) -> Iterator[Mistake]:
    media = testbed.settings(TranscodeSection).media
    for name, job in testbed.slices_of(TranscodeSlice).items():
        if job.input and job.input not in media and not re.match(r"/|\w+://", job.input):
            cause = "should be an absolute path on the node, a URL, or a name in transcode.media"
            yield Mistake(("slices", name, "input"), cause)
