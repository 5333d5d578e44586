"""The grid and the ranks' shares of it: cells, faces, their sizes, and ghosts. No physics."""
