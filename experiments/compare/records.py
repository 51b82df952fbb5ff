"""What a case came to under one commit, and what counts as worse under another."""

from typing import NamedTuple

VERDICTS = ("solved", "failed", "raised", "FALSE")  # from best to worst
GAP = 2.0  # Two runs under noise take other paths, so a gap may grow by this.
COUNT, SPARE = 1.25, 2  # A count may grow by this factor, and then by this number.
TIME = 1.25  # Our time over the peer's moves by about this between runs.


class Record(NamedTuple):
    """`gap` is over the gap that counts as small, and `time` over that of a peer."""

    verdict: str
    gap: float | None = None
    count: float | None = None
    time: float | None = None
    note: str = ""


def worsening(old, new):
    """In words, each way in which the `new` record is worse."""
    if VERDICTS.index(new.verdict) > VERDICTS.index(old.verdict):
        return [f"{old.verdict} became {new.verdict} {new.note}".strip()]
    if old.verdict != "solved":
        return []
    most = {
        "gap": lambda gap: max(GAP * gap, 1),
        "count": lambda count: COUNT * count + SPARE,
        "time": lambda time: TIME * time,
    }
    pairs = ((name, getattr(old, name), getattr(new, name)) for name in most)
    return [
        f"{name} {before:.3g} became {after:.3g}"
        for name, before, after in pairs
        if before is not None and not after <= most[name](before)
    ]


def worse(old, new):
    """For two tables of records by label: the ways in which each case got worse, if any."""
    missing = Record("raised", note="(no record)")
    found = {label: worsening(before, new.get(label, missing)) for label, before in old.items()}
    return {label: ways for label, ways in found.items() if ways}
