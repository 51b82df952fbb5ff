"""Projected Newton methods, for a term whose proximal map is cheap. Every iterate is feasible.

`box`          the plain method, for bounds and a dense, convex Hessian
`faces`        for any map and any Hessian, with the face found from the map's derivative
`systems`      its linear systems
`scaled`       its units
`working_set`  that method on the few unknowns that move, for wide sparse models
"""
