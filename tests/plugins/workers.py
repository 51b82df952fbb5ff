"""Keep the workers of `pytest -n` out of each other's way, and have them end together."""

import os

# A file is one piece of work. If a long one came last, the other workers would wait for it.
_LONG = """
contract chains minimize docs extra_newton unrolled implicit noise constrained units sharding
baselines polyhedron cli families functions subproblem finite_sum transforms problems released
hard_streams ecosystem penalties lab_models examples restore streams default stiff
lab_output regimes run
"""


def pytest_configure(config):
    """With a worker for every core, XLA's threads would only take turns with those of another."""
    worker = getattr(config, "workerinput", None)
    if worker and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        if worker["workercount"] == len(cores):
            number = int(worker["workerid"].removeprefix("gw"))
            os.sched_setaffinity(0, [cores[number % len(cores)]])


def pytest_collection_modifyitems(items):
    places = {f"test_{name}": place for place, name in enumerate(_LONG.split())}
    items.sort(key=lambda item: places.get(item.path.stem, len(places)))
