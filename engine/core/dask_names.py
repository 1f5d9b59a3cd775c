"""The one home of the names of Dask's that its manual does not promise to keep."""

from dask.base import get_scheduler
from dask.core import flatten
from dask.system import CPU_COUNT
from dask.utils import ensure_dict

__all__ = ["CPU_COUNT", "ensure_dict", "flatten", "get_scheduler"]
