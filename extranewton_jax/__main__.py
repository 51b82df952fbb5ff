"""`python -m extranewton_jax` is the command `extranewton`."""

import sys

from extranewton_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
