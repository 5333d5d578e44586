"""The paper's flux, residual and Jacobian, built from the terms."""
