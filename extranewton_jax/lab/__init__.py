"""The experiment runner behind the command `extranewton`. It needs the extra `experiments`.

`config` reads an experiment, `problems` and `methods` build what it names, `runner` drives
`measure` over them and keeps the results in a `store`, and `tables` and `plots` report them.
"""

from extranewton_jax.lab.problems import Problem

__all__ = ["Problem"]
