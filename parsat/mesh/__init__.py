"""The grid, the ranks' shares of it, and values on its cells. No physics."""
