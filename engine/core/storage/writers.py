"""Running Dask graphs whose tasks write files."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT


@contextmanager
def stopping_threads() -> Iterator[ThreadPoolExecutor]:
    """A pool that is idle once the block is left. Dask's own runs on after an error, into closed files."""
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def run_writers(*graphs: Any) -> Any:
    """Like ``dask.compute``, but no thread is still writing when an error or Ctrl-C comes out of it."""
    if dask.base.get_scheduler() not in (None, dask.threaded.get):
        return dask.compute(*graphs)
    with stopping_threads() as pool:
        return dask.compute(*graphs, scheduler="threads", pool=pool)
