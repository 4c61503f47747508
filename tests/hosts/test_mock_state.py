"""The mock's state file, which threads and processes share."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from sledge.hosts.helper import disk
from sledge.hosts.mock.state import StateFile


def test_threads_that_wait_together_share_a_write_and_lose_nothing(tmp_path, monkeypatch):
    writes, write = [], disk.write
    monkeypatch.setattr(disk, "write", lambda *arguments: writes.append(write(*arguments)))

    def count(file):
        with file.open() as state:
            before = state.last_id
            time.sleep(0.001)
            state.last_id = before + 1

    # Two of them stand for two processes, since each has its own lock on the file.
    with closing(StateFile(tmp_path)) as one, closing(StateFile(tmp_path)) as other:
        with one.open() as state:
            first = state.last_id
        with ThreadPoolExecutor(8) as threads:
            list(threads.map(count, [one, other] * 100))
        with closing(StateFile(tmp_path)) as later, later.open(save=False) as state:
            assert state.last_id == first + 200
    assert len(writes) < 200
