"""Land cover from aerial photographs, by Gaussian maximum likelihood."""
