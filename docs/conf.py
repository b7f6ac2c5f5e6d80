"""The site is the README and the Markdown that it lists, as they stand in the repository."""

import re

from mpgrecon import __version__ as release

project, root_doc = "mpgrecon", "README"
extensions = ["myst_parser"]
include_patterns = ["*.md", "docs/*.md", "mpgrecon/**/*.md"]
myst_heading_anchors = 3
smartquotes = False  # it would turn an option's -- into a dash
highlight_language = "text"
html_theme, html_title = "furo", f"mpgrecon {release}"
html_show_copyright = False
html_extra_path = ["index.html"]


def add_contents(app, name: str, source: list[str]) -> None:
    """Sphinx needs a tree of the pages, which would be clutter in the README's Markdown."""
    if name == root_doc:
        listed = re.findall(r"^\| \[.*?\]\((\S+)\.md\)", source[0], re.MULTILINE)
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(listed) + "\n```\n"


def setup(app) -> None:
    app.connect("source-read", add_contents)
