"""Heights, widths and storeys as mappers write them."""

import math
import re
from typing import Any

from lossmap.core.heights import TALLEST_M
from lossmap.inputs.geodata.files import METRES_PER

STOREY_M = 3.0

# A comma before exactly three digits may as well group thousands.
_NUMBER = r"(\d+(?:\.\d*|,(?!\d{3}\b)\d+)?|\.\d+)"
_LENGTH = re.compile(
    rf"{_NUMBER}\s*(?:(m|met(?:er|re)s?)\.?|(ft\.?|feet|foot|['′])\s*(?:{_NUMBER}\s*(?:\"|″|''|in))?)?"
)


def is_blank(value: Any) -> bool:
    """Whether a field states nothing. Zero, too, is how tables say unknown."""
    if isinstance(value, str):
        return re.fullmatch(r"|0+([.,]0*)?|nan|null|none|n/?a", value.strip(), re.IGNORECASE) is not None
    return value is None or value != value or value == 0


def length_m(value: Any, unit_m: float = 1.0) -> float:
    """Metres in a number or a text; of a list or range, the largest. NaN if it is no possible length.

    Examples
    --------
    >>> [length_m(text) for text in ("12.5 m", "12,5", "40 ft", "1;3", "tall")]
    [12.5, 12.5, 12.192, 3.0, nan]
    """
    if value is None:
        return math.nan
    lengths = []
    for listed in str(value).lower().split(";"):
        # The unit of a range stands behind its upper end.
        match = _LENGTH.fullmatch(re.sub(rf"^{_NUMBER}\s*[-–]", "", listed.strip()).strip())
        if not match:
            return math.nan
        number, inches = (float(match[group].replace(",", ".")) if match[group] else 0.0 for group in (1, 4))
        lengths.append(
            (number + inches / 12) * (1.0 if match[2] else METRES_PER["ft"] if match[3] else unit_m)
        )
    return max(lengths) if 0 < max(lengths) <= TALLEST_M else math.nan
