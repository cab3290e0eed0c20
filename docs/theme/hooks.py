"""MkDocs hooks: the README as the front page, equations as MathML, and a check that the API reference is complete."""

import html
import logging
import re
from importlib import import_module
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

log = logging.getLogger("mkdocs.hooks.affineflow")

ROOT = Path(__file__).resolve().parents[2]
# A link to a file of the repository that the site does not hold. Such links are shown as plain text.
README_LINK_OUT = re.compile(r"\[([^\]]+)\]\((?!docs/|https?:|#)[^)]+\)")
PAGE_LINK_OUT = re.compile(r"\[([^\]]+)\]\(\.\./[^)]+\)")
# How pymdownx.arithmatex marks an equation: a span with \( \) inside a line, and a div with \[ \] on its own.
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# A minus after an opening bracket, an equals sign or a wide space.
SIGN = re.compile(r"((?:&#x00028;|&#x0003D;|\[)</mo>|<mspace [^>]*/>)<mo>&#x02212;</mo>")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as index.md."""
    readme = README_LINK_OUT.sub(r"\1", (ROOT / "README.md").read_text(encoding="utf-8"))
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """Unlink the files outside docs/, such as source files."""
    return markdown if "/" in page.file.src_uri else PAGE_LINK_OUT.sub(r"\1", markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    """Render the equations, and warn of public names that a page of the API reference lacks."""
    for package in re.findall(r"^::: (\S+)$", page.markdown or "", re.MULTILINE):
        for name in getattr(import_module(package), "__all__", ()):
            if f'id="{package}.{name}"' not in content:
                log.warning("%s lacks the public name %s.%s", page.file.src_uri, package, name)
    return EQUATION.sub(lambda match: _mathml(match[1], html.unescape(match[2]), page), content)


def _mathml(tag: str, latex: str, page: Page) -> str:
    """Return an equation as MathML, which browsers draw without scripts or a network."""
    # latex2mathml knows this environment only under its other name.
    latex = latex.replace("{aligned}", "{align*}")
    mathml = convert(latex.strip(), display="block" if tag == "div" else "inline")
    # A browser would space the bars of a magnitude like a relation, and a sign like a difference.
    mathml = mathml.replace("<mo>&#x0007C;</mo>", '<mo stretchy="false" lspace="0" rspace="0">&#x0007C;</mo>')
    mathml = SIGN.sub(r'\1<mo form="prefix">&#x02212;</mo>', mathml)
    for command in re.findall(r">(\\[A-Za-z]+)<", mathml):
        log.warning("%s has an equation with %s, which latex2mathml does not know", page.file.src_uri, command)
    return f'<{tag} class="arithmatex">{mathml}</{tag}>'
