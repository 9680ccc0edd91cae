"""MkDocs hooks. Equations become MathML, which browsers draw with no script and no network."""

import logging
import re

from latex2mathml.converter import convert

_LOG = logging.getLogger("mkdocs.hooks.site")
_EQUATION = re.compile(r"^( *)```math\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
# latex2mathml passes on what it does not know as an identifier.
_UNKNOWN = re.compile(r"<mi>(\\\w+|&)</mi>")


def on_page_markdown(markdown, page, **_):
    def rendered(match):
        indent, latex = match.groups()
        markup = convert(latex.strip().replace("{aligned}", "{align*}"), display="block")
        if unknown := _UNKNOWN.findall(markup):
            _LOG.warning("%s: cannot render %s", page.file.src_uri, ", ".join(sorted(set(unknown))))
        return f'{indent}<div class="equation">{markup}</div>'

    return _EQUATION.sub(rendered, markdown)
