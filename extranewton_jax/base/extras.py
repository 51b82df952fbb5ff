"""Import of the packages that only an extra installs."""

import importlib
from types import ModuleType

_DISTRIBUTIONS = {"sklearn": "scikit-learn"}


def require(module_name: str, extra: str = "experiments") -> ModuleType:
    """Import an optional module, or raise an ImportError that says how to install it.

    Call it inside the function that needs the module, so that importing the library stays light.
    """
    try:
        return importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        package = (error.name or module_name).partition(".")[0]
        raise ModuleNotFoundError(
            f"{_DISTRIBUTIONS.get(package, package)} is needed here and is not installed; "
            f'run: pip install "extranewton-jax[{extra}]"',
            name=error.name,
        ) from error
