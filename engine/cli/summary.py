"""The words for a result's flags."""

from lossmap.analysis.statistics.summary import CAUTIONS

__all__ = ["CAUTIONS"]
