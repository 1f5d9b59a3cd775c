"""Sample inputs: central Helsinki, and a made-up city of any size."""

from lossmap.datasets.sample import helsinki, helsinki_sites
from lossmap.datasets.synthetic import synthetic_city, synthetic_sites

__all__ = ["helsinki", "helsinki_sites", "synthetic_city", "synthetic_sites"]
