"""One step in time: the schemes, the nonlinear solve and step control."""
