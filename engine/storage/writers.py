"""Running Dask graphs whose tasks write files."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import dask
import dask.threaded
from dask.system import CPU_COUNT


def run_writers(*graphs: Any) -> Any:
    """Like ``dask.compute``, but no thread is still writing when an error or Ctrl-C comes out of it."""
    if dask.base.get_scheduler() not in (None, dask.threaded.get):
        return dask.compute(*graphs)
    pool = ThreadPoolExecutor(dask.config.get("num_workers", None) or CPU_COUNT)
    try:
        return dask.compute(*graphs, scheduler="threads", pool=pool)
    finally:
        pool.shutdown(cancel_futures=True)
