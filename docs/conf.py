"""Sphinx settings. Building the manual runs the tutorials and the examples."""

import sys
from pathlib import Path

import skcr

sys.path.insert(0, str(Path(__file__).parent / "_extensions"))

project, release = "skcr", skcr.__version__
copyright = "the skcr developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "mathml",
    "scripts",
]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
default_role = "literal"

html_theme = "furo"
html_title = f"skcr {release}"
html_static_path = ["_static"]
html_css_files = ["skcr.css"]
html_math_renderer = "mathml"
html_copy_source = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
# Messages quote settings such as method="weighted", which must survive being copied.
smartquotes = False

# The page that explains each estimator, or else each module, for the API's pages to link to.
autosummary_context = {
    "guides": {
        "AalenJohansen": "models/aalen-johansen",
        "CauseSpecificBoosting": "models/boosting",
        "CauseSpecificCox": "models/cox",
        "CauseSpecificLearner": "models/learner",
        "ClaytonJointCR": "models/clayton",
        "FineGray": "models/fine-gray",
        "GompertzCIF": "models/gompertz-cif",
        "PenaltySearchCV": "penalties",
        "PlackettDale": "models/plackett-dale",
        "PseudoObservationGEE": "models/pseudo-observations",
        "PseudoObservationRegressor": "models/pseudo-observations",
        "ShenThallMultistate": "models/shen-thall",
        "skcr.exceptions": "diagnostics",
        "skcr.inference": "inference",
        "skcr.lifelines": "lifelines",
        "skcr.model_selection": "evaluation",
        "skcr.plotting": "figures",
        "skcr.tables": "tables",
    }
}
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_rtype = False
strip_signature_backslash = True
toc_object_entries_show_parents = "hide"


def skip_member(app, what, name, member, skip, options):
    """Leave out the methods of scikit-learn and lifelines, and those that only refuse."""
    module = getattr(getattr(member, "fget", member), "__module__", None) or ""
    foreign = module.startswith(("sklearn", "lifelines", "builtins"))
    refuses = (member.__doc__ or "").startswith("Always an error")
    return True if foreign or refuses or name.endswith("_request") else None


def setup(app):
    app.connect("autodoc-skip-member", skip_member)
