"""MkDocs hooks, which let the same Markdown serve the site and a reader of the repository.

Equations become MathML, which browsers draw with no script and no network. Each program in
examples/ becomes a page, so that links to it work.
"""

import logging
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File, InclusionLevel

_LOG = logging.getLogger("mkdocs.hooks.site")
_EQUATION = re.compile(r"^( *)```math\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
# latex2mathml passes on what it does not know as an identifier.
_UNKNOWN = re.compile(r"<mi>(\\\w+|&)</mi>")
_EXAMPLE_LINK = re.compile(r"\.\./(examples/\w+)\.py\)")


def on_files(files, config):
    for path in sorted((Path(__file__).parents[1] / "examples").glob("*.py")):
        content = f"# examples/{path.name}\n\n```python\n{path.read_text(encoding='utf-8')}```\n"
        name, unlisted = f"examples/{path.stem}.md", InclusionLevel.NOT_IN_NAV
        files.append(File.generated(config, name, content=content, inclusion=unlisted))
    return files


def on_page_markdown(markdown, page, **_):
    def rendered(match):
        indent, latex = match.groups()
        markup = convert(latex.strip().replace("{aligned}", "{align*}"), display="block")
        if unknown := _UNKNOWN.findall(markup):
            _LOG.warning("%s: cannot render %s", page.file.src_uri, ", ".join(sorted(set(unknown))))
        return f'{indent}<div class="equation">{markup}</div>'

    return _EXAMPLE_LINK.sub(r"\1.md)", _EQUATION.sub(rendered, markdown))
