"""Sites and their antennas."""
