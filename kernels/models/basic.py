"""Free space, the ground and diffraction: the terms that other models build on."""

import math

from lossmap.kernels.jit import inline
from lossmap.kernels.simd.functions import DB_PER_NEPER, exp, lg, maximum, sqrt, where
from lossmap.kernels.simd.lanes import Real

LIGHT_M_MHZ = 299.792458
_FREE_SPACE_DB = 20.0 * math.log10(4.0 * math.pi / LIGHT_M_MHZ)


@inline
def wavelength_m(frequency_mhz: Real) -> Real:
    """Wavelength in vacuum."""
    return LIGHT_M_MHZ / frequency_mhz


@inline
def lg_km(distance_m: Real) -> Real:
    """Logarithm of a distance in km; nothing is nearer than 1 m."""
    return lg(maximum(distance_m, 1.0)) - 3.0


@inline
def free_space_db(distance_m: Real, frequency_mhz: Real) -> Real:
    """Loss between isotropic antennas in free space (ITU-R P.525).

    Examples
    --------
    >>> round(float(free_space_db(1000.0, 900.0)), 1)
    91.5
    """
    return 20.0 * lg_km(distance_m) + (20.0 * lg(frequency_mhz) + 60.0 + _FREE_SPACE_DB)


@inline
def floored(loss_db: Real, distance_m: Real, frequency_mhz: Real) -> Real:
    """A loss, but no less than that of free space."""
    return maximum(loss_db, free_space_db(distance_m, frequency_mhz))


@inline
def ratio_of(db: Real) -> Real:
    """The power ratio of so many decibels."""
    return exp(db * (1.0 / DB_PER_NEPER))


@inline
def break_point_m(frequency_mhz: Real, tx_height_m: Real, rx_height_m: Real) -> Real:
    """Distance at which flat ground touches the first Fresnel zone."""
    return tx_height_m * (4.0 * rx_height_m / wavelength_m(frequency_mhz))


@inline
def fresnel_radius_m(from_tx_m: Real, from_rx_m: Real, frequency_mhz: Real) -> Real:
    """Radius of the first Fresnel zone at a point of a path."""
    return sqrt(wavelength_m(frequency_mhz) * from_tx_m * from_rx_m / maximum(from_tx_m + from_rx_m, 1e-9))


@inline
def knife_edge_db(nu: Real) -> Real:
    """Loss behind one sharp edge (ITU-R P.526, eq. 31)."""
    shifted = maximum(nu, -1.0) - 0.1
    return where(nu > -0.78, 6.9 + 20.0 * lg(sqrt(shifted * shifted + 1.0) + shifted), 0.0)


@inline
def bullington_db(nu_1m: Real, distance_m: Real, frequency_mhz: Real) -> Real:
    """Bullington's diffraction loss (ITU-R P.526, section 4.5.1), from nu at a wavelength of 1 m."""
    edge_db = knife_edge_db(nu_1m * sqrt(frequency_mhz / LIGHT_M_MHZ))
    return edge_db + (1.0 - exp(edge_db * (-1.0 / 6.0))) * (10.0 + 2e-5 * distance_m)
