"""The grid, sampling, fluxes and their Jacobian, and the convolution."""
