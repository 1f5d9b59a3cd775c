"""The manual's pages, and the fenced blocks and commands in them."""

import re
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.M | re.S)


def blocks(name, *languages):
    """Language and text of a page's blocks in these languages, or of all."""
    found = FENCE.findall(PAGES[name].read_text(encoding="utf-8"))
    return [(kind, textwrap.dedent(text)) for _, kind, text in found if kind in languages or not languages]


def commands(text):
    """The commands of a shell block, each with its continued lines or its here-document."""
    pattern = r"^.*<<(\w+)\n(?:.*\n)*?\1$|^.+$"
    return [match[0] for match in re.finditer(pattern, text.replace("\\\n", " "), re.M)]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))
