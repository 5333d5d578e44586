"""Mathematics as graphs, their derivatives, and the machine code that runs them over rows of cells."""
