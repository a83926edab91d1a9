"""Sphinx's settings for the site, which `python3 dev.py site` builds into build/site.

The pages are plain Markdown, written to be read on a code forge. The functions below add what
Sphinx needs as it reads them, so that no page holds any markup of Sphinx's own.
"""

import posixpath
import re
from pathlib import Path

project = "srcausal"
author = copyright = "The srcausal developers"

# The source directory is the root of the repository, so relative links need no change.
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/*.md", "vignettes/*.md", "data/README.md"]
exclude_patterns = ["vignettes/README.md"]

extensions = ["myst_parser"]
smartquotes = False  # so that a value such as "linear" can be copied into code
myst_heading_anchors = 3
myst_fence_as_directive = ["math"]  # "dollarmath" stays off, or it would typeset prices

templates_path = ["_templates"]
html_theme = "pydata_sphinx_theme"
html_title = "srcausal"
html_copy_source = False
html_use_index = False
html_sidebars = {"**": ["all-pages"]}
html_theme_options = {
    "navbar_center": [],
    "secondary_sidebar_items": ["page-toc"],
    "footer_start": ["copyright"],
    "footer_end": [],
}

CONTENTS = Path(__file__).with_name("README.md")


def convert_math_roles(text):
    """Turn a forge's inline mathematics, $`x`$, into MyST's."""
    return re.sub(r"\$(`[^`\n]+`)\$", r"{math}\1", text)


def remove_directory_links(text, directory):
    """Keep only the words of a link to a directory, which a forge can list and a site cannot."""

    def format_link(link):
        return link[1] if (directory / link[2]).is_dir() else link[0]

    return re.sub(r"\[([^\]\n]+)\]\(([\w./-]+)\)", format_link, text)


def build_menu():
    """Make the site's menu from the manual's contents, with a section for each of its headings."""
    lines = []
    for section in CONTENTS.read_text(encoding="utf-8").split("\n## ")[1:]:
        links = re.findall(r"^\| \[([^\]]+)\]\((\S+)\.md\)", section, re.MULTILINE)
        pages = [f"{title} <{posixpath.normpath('docs/' + path)}>" for title, path in links]
        lines += [
            "```{toctree}",
            ":hidden:",
            f":caption: {section.splitlines()[0]}",
            "",
            *pages,
            "```",
        ]
    return "\n".join(lines)


def adapt_page(app, name, source):
    text = remove_directory_links(convert_math_roles(source[0]), Path(app.srcdir, name).parent)
    if name == "docs/README":
        text = f"---\norphan: true\n---\n{text}"  # the menu has its pages, and need not list it
    source[0] = f"{text}\n{build_menu()}\n" if name == root_doc else text


def collect_front_page(app):
    """Send index.html, which a web server looks for, to the README."""
    yield "index", {}, "redirect.html"


def setup(app):
    app.connect("source-read", adapt_page)
    app.connect("html-collect-pages", collect_front_page)
