"""One mast's loss, flags and features over one tile."""

from collections.abc import Sequence

import numpy as np

from lossmap.core.grid import Window
from lossmap.kernels import rows
from lossmap.kernels.cells.direct import direct
from lossmap.network.job import Job
from lossmap.propagation.models.setup import Radio
from lossmap.propagation.paths import exact, relay
from lossmap.propagation.paths.masts import Mast
from lossmap.propagation.paths.reader import Block
from lossmap.propagation.paths.relay import Fans


def frequencies_of(job: Job, mast: Mast) -> list[float]:
    """A mast's frequencies. It has the job's carried planes once for each, in this order."""
    return list(dict.fromkeys(job.network.sectors[index].frequency_mhz for index in mast.sectors))


def _radios(job: Job, mast: Mast) -> list[Radio]:
    return [Radio(each, mast.link.tx_height_m, mast.link.rx_height_m) for each in frequencies_of(job, mast)]


def _evaluate(job: Job, mast: Mast, table: np.ndarray) -> np.ndarray:
    """The planes' values for the columns of a feature table."""
    values = []
    for radio in _radios(job, mast):
        found = job.network.setup.evaluate(table, radio)
        outputs = {
            "path_loss_db": found.loss_db,
            "flags": found.flags,
            "sigma_db": found.sigma_db,
            **found.parts,
        }
        values += [outputs[name] if name in outputs else table[row] for name, row in job.carried.items()]
    return np.array(np.broadcast_arrays(*values, table[0])[:-1])


def _fill_exactly(job: Job, mast: Mast, window: Window, planes: np.ndarray) -> None:
    block, read = exact.read_between(job.network.reader, mast, np.array(window[:2]), np.array(window[2:]))
    xs = np.arange(window.left, window.right)
    for y in range(window.top, window.bottom):
        values = _evaluate(job, mast, exact.walk_to(mast, block, read, np.full(xs.size, y), xs)[0])
        squares = (y - mast.row - mast.link.row_offset) ** 2 + (xs - mast.col - mast.link.col_offset) ** 2
        planes[:, y - window.top] = np.where(squares <= mast.link.radius_cells**2, values, np.nan)


def fill_planes(
    job: Job,
    mast: Mast,
    block: Block,
    around: np.ndarray,
    window: Window,
    upstream: Sequence[Fans],
    planes: np.ndarray,
) -> Fans:
    """Fill the cells that are in the mast's range, and return its rays as they leave the tile."""
    if job.exact:
        _fill_exactly(job, mast, window, planes)
        return ()
    modelled = any(row >= rows.LOSS for row in job.carried.values())
    radios, detailed = _radios(job, mast), max(job.carried.values()) > rows.LOSS
    calls = [call for radio in radios for call in job.network.setup.calls(radio, detailed) if modelled]
    program = relay.program_of(
        [
            (len(calls) // len(radios) * (k + 1), row)
            for k in range(len(radios))
            for row in job.carried.values()
        ],
        [(call.address, call.numbers.ctypes.data, call.data.ctypes.data) for call in calls],
    )
    row, col = mast.cell_in(window)
    if not job.marches:
        direct(*block, around, (row, col), mast.link, program, planes)
        return ()
    fans = relay.march(mast, job.network.reader, block, window, job.needs, upstream, program, planes)
    own = Window(mast.row, mast.row + 1, mast.col, mast.col + 1)
    if 0 <= row < window.shape[0] and 0 <= col < window.shape[1] and mast.reaches(own):  # It is in no cone.
        planes[:, row, col] = _evaluate(job, mast, relay.own_cell(mast, block.height[row, col]))[:, 0]
    return fans
