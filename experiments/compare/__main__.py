"""List what has got worse since an earlier commit: a status, a gap, a count or a time.

python -m experiments.compare OLD [NEW] [--only SECTION ...] [--draws N] [--first SEED] [--keep DIR]

NEW is this checkout as it stands, unless it names a commit. Both libraries get this checkout's
generators. The exit status is 1 if anything got worse. `times` needs the extra `benchmarks` and an
idle machine.
"""

import argparse
import io
import json
import shutil
import subprocess
import sys
import tempfile
import zipfile
from collections import Counter
from pathlib import Path

from experiments.compare.records import Record, worse
from experiments.compare.sections import SECTIONS

ROOT, LIBRARY = Path(__file__).parents[2], "extranewton_jax"


def git(*arguments):
    done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True)
    if done.returncode:
        sys.exit(f"git {' '.join(arguments)}: {done.stderr.decode().strip()}")
    return done.stdout


def lay_out(commit, folder):
    """Fill `folder` with the library at `commit`, or as it stands, and today's experiments."""
    shutil.copytree(ROOT / "experiments", folder / "experiments")
    if commit is None:
        shutil.copytree(ROOT / LIBRARY, folder / LIBRARY)
    else:
        archive = git("archive", "--format=zip", commit, LIBRARY)
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)


def measured(commit, folder, section, arguments):
    """The records of a section. Those of a commit are read from `--keep` if they are there."""
    name = f"{commit or 'checkout'}-{section}-{arguments.draws}-{arguments.first}.json"
    out = (arguments.keep or folder).resolve() / name
    if commit is None or not out.exists():
        out.parent.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, "-m", "experiments.compare.sections", section]
        command += map(str, (arguments.draws, arguments.first, out))
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
    return {label: Record(*fields) for label, fields in json.loads(out.read_text("utf-8")).items()}


def summary(records):
    return ", ".join(f"{n} {word}" for word, n in Counter(r.verdict for r in records).items())


def main(argv=None):
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("old")
    parser.add_argument("new", nargs="?")
    parser.add_argument("--only", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--draws", type=int, default=200, help="about so many in each section")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--keep", type=Path, help="a folder in which commits' records are kept")
    arguments, anything = parser.parse_args(argv), False
    commits = [
        name and git("rev-parse", "--short=12", "--verify", f"{name}^{{commit}}").decode().strip()
        for name in (arguments.old, arguments.new)
    ]
    with tempfile.TemporaryDirectory() as scratch:
        sides = [(commit, Path(scratch).resolve() / str(i)) for i, commit in enumerate(commits)]
        for side in sides:
            lay_out(*side)
        for section in arguments.only:
            old, new = (measured(*side, section, arguments) for side in sides)
            found = worse(old, new)
            print(f"{section}: {summary(old.values())} before; {summary(new.values())} after")
            print(f"  {len(found)} worse, {len(worse(new, old))} better")
            for label, ways in found.items():
                print(f"  {label}: {'; '.join(ways)}")
            sys.stdout.flush()
            anything |= bool(found)
    return anything


if __name__ == "__main__":
    sys.exit(main())
