"""Fresh fits, and the models that the first release stored, give what that release gave."""

import json
import lzma
import pickle
import re
import tarfile
from functools import cache

import numpy as np
import pytest

from tests.stored.release_1 import cases
from tests.stored.release_1.cases import CASES, PAIRS, STUDIES, answers

pytestmark = pytest.mark.filterwarnings("ignore")

# Enough to tell one fit from another, for a model whose twin is asked everything.
BRIEF = {"params_", "predict", "incidence", "log_likelihood_"}
# What notes say now, and did not say then.
NEW_NOTES = re.compile(
    r"(the mean fitted curve|the causes' risks add up|simultaneous events drive"
    r"|this standard error relies on the link)[^;]*(; )?"
    r"|tested in .* together; for one part, give \(part, term\)"
)
# Answers that were wrong then. test_subjects.py and test_certainty.py have the right ones.
CORRECTED = {
    # The univariate BIC counted rows and not their weights, so a weight was not its copies.
    "subclass_gompertz": "BIC_",
    # The test's function of time ignored sampling weights, so a weight was not a cluster of copies.
    "cox_robust": "proportionality_test/(statistic|pvalue)",
    "fine_gray_robust": "proportionality_test/(statistic|pvalue)",
    # Terms that run off together with the link were taken as estimated.
    "suspect_link_runs_off": "notes/values",
}


@cache
def recorded():
    return json.loads(lzma.decompress(cases.ANSWERS.read_bytes()))


@cache
def pickles():
    with tarfile.open(cases.PICKLES) as archive:
        return {m.name.removesuffix(".pickle"): archive.extractfile(m).read() for m in archive}


@cache
def fresh(name):
    return CASES[name].build()


def stored(name):
    return pickle.loads(pickles()[name])


def runnable(name):
    if CASES[name].needs:
        pytest.importorskip(CASES[name].needs)
    return CASES[name]


def agrees(found, expected, tolerance):
    expected = np.array(expected)
    if found.size == expected.size == 0:
        return True
    if found.shape != expected.shape or (found.dtype.kind == "U") != (expected.dtype.kind == "U"):
        return False
    if found.dtype.kind == "U":
        return [NEW_NOTES.sub("", each).rstrip("; ") for each in found.flat] == [*expected.flat]
    compared = np.not_equal(expected, None)
    found, expected = found[compared], expected[compared].astype(float)
    # An entry near zero is judged by the size of the others, up to 1.
    size = np.abs(expected[np.isfinite(expected)]).max(initial=0.01)
    return np.allclose(found, expected, tolerance, tolerance * min(size, 1.0), equal_nan=True)


def check(name, how, found, only=None):
    """Every recorded answer has to be there. A table may have gained columns."""
    tolerance = 1e-4 if name in CASES and CASES[name].ridge else 1e-6
    wrong = {
        key: expected
        for key, expected in recorded()[name].items()
        if (only is None or key.split("/")[0] in only)
        and not re.fullmatch(CORRECTED.get(name, ""), key)
        and not (key in found and agrees(found[key], expected, tolerance))
    }
    lines = [f"{name} ({how}) differs from release 1 in {', '.join(wrong)}"]
    for key, expected in wrong.items():
        now = found[key].tolist() if key in found else "missing"
        lines += [key, f"  then: {expected!s:.600}", f"  now:  {now!s:.600}"]
    if wrong:
        pytest.fail("\n".join(lines), pytrace=False)


def test_every_record_has_its_case():
    assert set(recorded()) == {*CASES, *STUDIES, *(" in ".join(pair) for pair in PAIRS)}
    assert set(pickles()) == {name for name, case in CASES.items() if case.stored}


@pytest.mark.parametrize("name", CASES)
def test_fresh(name):
    case = runnable(name)
    check(name, "a fresh fit", answers(fresh(name), case))


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.stored])
def test_pickle(name):
    case = runnable(name)
    model = stored(name)
    # Whatever is lost on opening is lost to the copy too, so it is the copy that is asked all.
    check(name, "opened, pickled and reopened", answers(pickle.loads(pickle.dumps(model)), case))
    check(name, "opened", answers(model, case, BRIEF), BRIEF)
    if case.fitted:
        check(name, "opened and refitted", answers(case.fit(model), case, BRIEF), BRIEF)


@pytest.mark.parametrize(("smaller", "larger"), PAIRS)
def test_nested(smaller, larger):
    for first, second in [(fresh, fresh), (stored, fresh), (fresh, stored), (stored, stored)]:
        found = cases.pair_answers(first(smaller), second(larger), CASES[larger])
        check(f"{smaller} in {larger}", f"{first.__name__} in {second.__name__}", found)


@pytest.mark.parametrize("name", STUDIES)
def test_functions(name):
    check(name, "computed afresh", cases.evaluate(STUDIES[name]()))
