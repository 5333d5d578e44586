"""From measurements to parameters: the solution at given points, its slopes, and the fit that uses them."""
