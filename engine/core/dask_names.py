"""The one home of the names of Dask's that its manual does not promise to keep."""

from dask._task_spec import Alias
from dask.base import get_scheduler
from dask.core import flatten
from dask.system import CPU_COUNT

__all__ = ["CPU_COUNT", "Alias", "flatten", "get_scheduler"]
