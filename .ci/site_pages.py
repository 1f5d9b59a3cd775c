"""MkDocs hooks: the README is the front page and gives the menu; the reference lists every public name."""

import re
from pathlib import Path

from mkdocs.structure.files import File
from pygments.formatters import HtmlFormatter

import lossmap
import lossmap.datasets

README = (Path(__file__).parents[1] / "README.md").read_text(encoding="utf-8")
STYLE = """
.rst-content table.docutils td { white-space: normal; }
.doc-contents { margin: 0 0 2em 1em; }
.doc-function .doc-function h3, .doc-class .doc-function h3 { font-size: 100%; }
"""


def _entry(name, value):
    """Of a class's members, only those that are documented for users."""
    text = f"::: {name}\n"
    if isinstance(value, type):
        members = [
            key
            for key, member in vars(value).items()
            if key[0] != "_" and re.search(r"^ *(Parameters|Returns)\n", member.__doc__ or "", re.M)
        ]
        text += f"    options:\n      members: {members}\n"
    return text


def _reference():
    entries = [
        _entry(f"{module.__name__}.{name}", getattr(module, name))
        for module in (lossmap, lossmap.datasets)
        for name in sorted(module.__all__, key=str.lower)
        if name != "datasets"
    ]
    return "# API reference\n\nEvery public name. [Python](api.md) shows them at work.\n\n" + "\n".join(
        entries
    )


def on_config(config):
    pages = re.findall(r"\]\(docs/([\w-]+\.md)\)", README.partition("## Manual")[2])
    config.nav = [{"Overview": "index.md"}, *dict.fromkeys(pages), "reference.md"]


def on_files(files, config):
    front = re.sub(r'(\]\(|src=")docs/', r"\1", README)
    # The site holds the manual alone, so a link to another file of the repository becomes its name.
    front = re.sub(r"\[([^]]+)\]\(((?:datasets|tests|benchmarks)/[^)]*)\)", r"\1 (`\2`)", front)
    style = HtmlFormatter().get_style_defs(".highlight") + STYLE
    for name, content in {"index.md": front, "reference.md": _reference(), "site.css": style}.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_post_page(output, page, config):
    if found := re.search(r'<(?:script|link|img)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)', output):
        raise SystemExit(f"{page.file.src_uri} loads {found[1]}; the site must work without other hosts")
