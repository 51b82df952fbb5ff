"""Loops over a method: `run` for a fixed number of steps, `minimize` until convergence."""
