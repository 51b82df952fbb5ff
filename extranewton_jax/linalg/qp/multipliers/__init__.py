"""The proximal method of multipliers, for rows, norms, cones and proximal maps alike.

`method`      the loop, and when it stops. Start reading there
`step`        one Newton step with its line search, and the update of x and y
`newton`      that step's linear system
`small_face`  the same, where few unknowns are free
`schedule`    how σ and ρ change
`program`     the values and multipliers of all the terms, as one vector
`curved`      curved rows: their tangents, and their values along a line
`scales`      what makes the method indifferent to units
`residuals`   the optimality conditions, each beside its own rounding
`entry`       a first point of the set, or Farkas's certificate that there is none
`derivative`  how the minimiser and its multipliers move with the data
`projection`  the proximal map of a term, with that derivative
"""
