import re

from tests.plotting.reading import assert_readable
from tests.test_package import ROOT


def test_the_manuals_figures_can_be_drawn_and_read():
    page, names = (ROOT / "docs/figures.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall("```python(.*?)```", page, re.DOTALL)), names)
    for figure in (names["incidence"].figure_, names["forest"].figure_, names["validation"]):
        assert_readable(figure)
