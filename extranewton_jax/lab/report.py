"""The tables and the figure, made from the stored jobs alone."""

import sys

from extranewton_jax.lab import plots, tables
from extranewton_jax.lab.config import Settings
from extranewton_jax.lab.store import Store


def write(store: Store) -> str:
    """Write the CSV files and the figure, and return the summary as text."""
    jobs = [store.load(job) for job in range(store.record["jobs"])]
    series = [one for job in jobs for one in job or ()]
    if not series:
        raise ValueError(f"{store.folder} holds no finished job yet; run its config first")
    if missing := jobs.count(None):
        print(f"{missing} of {len(jobs)} jobs are unfinished and left out", file=sys.stderr)
    settings, summary = Settings(**store.record["settings"]), tables.summary(series)
    store.write("summary.csv", tables.to_csv(summary))
    store.write("curves.csv", tables.to_csv(tables.curves(series)))
    store.write("tuning.csv", tables.to_csv(tables.tuning(series)))
    store.write("figure.png", plots.to_png(plots.draw(series, settings)))
    text = tables.to_text(summary, settings.unit)
    return f"{text}\n\nWrote {store.folder / 'figure.png'}, and the CSV files beside it."
