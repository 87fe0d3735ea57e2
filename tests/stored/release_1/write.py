"""Record what the first release (commit 0857b65) answers, and store its models.

Later code is held to these files, so it must never write them. To add a case, copy this folder
into a checkout of that commit, and run `python -m tests.stored.release_1.write` there.
"""

import hashlib
import io
import json
import lzma
import pickle
import tarfile
import warnings
from pathlib import Path

import numpy as np

import skcr
from tests.stored.release_1 import cases

# The SHA-256 of that commit's Python files, in the order of their paths.
RELEASE = "5f7c791f25dbd6d83e3fbc72d514cc794a8756f39e13583537cbe19eacd0cb08"


def check_release():
    paths = sorted(Path(skcr.__file__).parent.rglob("*.py"))
    if hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest() != RELEASE:
        raise SystemExit(f"{skcr.__file__} is not the code of commit 0857b65. Nothing is written.")


def plain(found):
    """Nested lists, with nine significant digits."""
    rounded = np.vectorize(lambda value: float(f"{value:.9g}"), otypes=[float])
    return {
        name: (rounded(array) if array.dtype.kind == "f" else array).tolist()
        for name, array in found.items()
    }


def record(model, case):
    found = plain(cases.answers(model, case))
    if case.ridge:
        # None stands for a value that is only where the search stopped, and is not compared.
        found["params_/values"] = [
            None if "runs off" in note or "flat direction" in note else value
            for value, note in zip(found["params_/values"], found["notes/values"], strict=True)
        ]
    return found


def main():
    check_release()
    warnings.simplefilter("ignore")
    models = {name: case.build() for name, case in cases.CASES.items()}
    # Stored before any question is asked, so that they hold nothing that was cached since.
    pickles = {n: pickle.dumps(models[n], protocol=4) for n in models if cases.CASES[n].stored}
    recorded = {name: record(models[name], case) for name, case in cases.CASES.items()}
    for smaller, larger in cases.PAIRS:
        found = cases.pair_answers(models[smaller], models[larger], cases.CASES[larger])
        recorded[f"{smaller} in {larger}"] = plain(found)
    recorded |= {name: plain(cases.evaluate(study())) for name, study in cases.STUDIES.items()}

    cases.ANSWERS.write_bytes(lzma.compress(json.dumps(recorded).encode()))
    with tarfile.open(cases.PICKLES, "w:xz") as archive:
        for name, content in pickles.items():
            member = tarfile.TarInfo(f"{name}.pickle")
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


if __name__ == "__main__":
    main()
