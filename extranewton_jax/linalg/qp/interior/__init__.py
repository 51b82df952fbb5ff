"""Large sparse programs, which an established interior-point solver takes on the host.

`method`   when the engine is called, and what becomes of its answer. Start reading there
`form`     the program in the engines' standard form
`engines`  PIQP, and Clarabel for norms
`duality`  the duality gap, by which an answer that is not exact is judged
"""
