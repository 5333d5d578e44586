"""The equation as a residual and its derivatives. `cell`, `flux` and `site` hold the paper's scheme."""
