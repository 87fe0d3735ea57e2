"""Every public name and signature. A released line of `public_names.txt` may grow, and never go.

`python -m tests.test_public_names` writes the list anew.
"""

import ast
import importlib
import inspect
from pathlib import Path

import skcr
from tests.helpers import ESTIMATORS, make, needs, problem
from tests.test_package import PUBLIC

LISTING = Path(__file__).with_name("public_names.txt")
RELEASED = LISTING.parent / "stored/release_1/public_names.txt"


def signature(function):
    found = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def public_names():
    for module in map(importlib.import_module, PUBLIC):
        for name in module.__all__:
            member = getattr(module, name)
            made_by_method = name.endswith("Display")
            yield f"{module.__name__}.{name}{'' if made_by_method else signature(member)}"
            ours = [
                base
                for base in getattr(member, "__mro__", ())
                if base.__module__.startswith("skcr")
            ]
            for attribute in sorted({each for base in ours for each in vars(base)}):
                # An estimator's parameters are in its signature, and what it learns comes below.
                listed = member in ESTIMATORS and attribute in (
                    *inspect.signature(member).parameters,
                    *[attribute] * attribute.endswith("_"),
                )
                if not (listed or attribute.startswith("_") or attribute.endswith("_request")):
                    value = getattr(member, attribute)
                    # A wrapped method of lifelines has the signature that lifelines gives it.
                    own = callable(value) and value.__module__.startswith("skcr")
                    yield f"    .{attribute}{signature(value) if own else ''}"
    yield from attributes()


def attributes():
    """What fitted estimators and results hold, beyond their parameters and their class."""
    X, y = problem(skcr.FineGray, 60)
    model = skcr.GompertzCIF(baseline="exponential")
    results = [
        skcr.logrank_test(y, X["a"] > 0),
        skcr.inference.bootstrap(model, X, y, n_resamples=2, random_state=0),
        skcr.inference.goodness_of_fit(model, X, y, n_resamples=2, random_state=0),
        skcr.model_selection.compare_models({"model": model}, X, y, cv=2),
    ]
    for result in results:
        names = [name for name in dir(result) if not name.startswith("_")]
        yield f"result {type(result).__name__}"
        for name, value in ((name, getattr(result, name)) for name in names):
            yield f"    .{name}{signature(value) if callable(value) else ''}"
    for cls in ESTIMATORS:
        fitted = make(cls).fit(*problem(cls, 80))
        yield f"fitted {cls.__name__}"
        names = [name for name in dir(fitted) if name.endswith("_") and name[0] != "_"]
        yield from (f"    .{name}" for name in names if hasattr(fitted, name))


@needs("lifelines")
def test_the_public_names_are_those_listed():
    assert list(public_names()) == LISTING.read_text().splitlines()


def read_listing(path):
    """From each name to its positional and its keyword arguments, with their defaults."""
    found, owner = {}, ""
    for line in path.read_text().splitlines():
        name, _, arguments = line.partition("(")
        owner = owner if line.startswith(" ") else name.replace("fitted ", "skcr.")
        parsed = (
            ast.parse(f"def f({arguments or ')'}: pass".replace("<factory>", "None")).body[0].args
        )
        defaults = [None] * (len(parsed.args) - len(parsed.defaults)) + parsed.defaults
        found[owner, name] = [
            [
                (each.arg, default and ast.unparse(default))
                for each, default in zip(*own, strict=True)
            ]
            for own in ((parsed.args, defaults), (parsed.kwonlyargs, parsed.kw_defaults))
        ]
    return found


def test_every_released_name_keeps_its_arguments_and_their_defaults():
    now = read_listing(LISTING)
    for name, (positional, keywords) in read_listing(RELEASED).items():
        before, after = dict(positional + keywords), dict(now[name][0] + now[name][1])
        assert [*dict(now[name][0])][: len(positional)] == [*dict(positional)], name
        # A required argument may gain a default, and a new one must have one.
        assert all(after[each] == (default or after[each]) for each, default in before.items()), (
            name
        )
        assert all(after[each] for each in after.keys() - before.keys()), name


if __name__ == "__main__":
    LISTING.write_text("\n".join(public_names()) + "\n")
