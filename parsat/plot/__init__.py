"""Pictures and movies of stored runs. Nothing here needs PETSc or MPI, or touches pyplot."""

from parsat.plot.animation import movie
from parsat.plot.charts import Chart, curves
from parsat.plot.figures import panels, plot

__all__ = ["Chart", "curves", "movie", "panels", "plot"]
