"""Look inside a traced program."""

import jax


def equations(program):
    """Those of a jaxpr, with those of every loop, branch and call."""
    for equation in program.eqns:
        yield equation
        for part in jax.tree.leaves(equation.params):
            if hasattr(part, "eqns"):
                yield from equations(part)
