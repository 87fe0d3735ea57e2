"""Typeset formulas as MathML while the manual is built, so that a browser needs no script."""

import re

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml

_HATTED = r"<munderover>\s*(<mi>\w</mi>)\s*(<mi>\w</mi>)\s*(<mo[^>]*>ˆ</mo>)\s*</munderover>"


def mathml(node, as_block):
    # Browsers leave no space between a function's name and an argument without brackets.
    formula = tex2mathml(re.sub(r"\\log ", r"\\log\\,", node.astext()), as_block=as_block)
    # docutils puts the subscript of a letter with a hat under the letter, and not beside it.
    return re.sub(_HATTED, r"<msub><mover>\1\3</mover>\2</msub>", formula)


def inline(writer, node):
    writer.body.append(mathml(node, as_block=False))
    raise nodes.SkipNode


def block(writer, node):
    writer.body.append(f'<div class="formula">{mathml(node, as_block=True)}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (inline, None), (block, None))
    return {"parallel_read_safe": True}
