"""Sphinx's settings. The site is made of the repository's own pages, which stay plain Markdown."""

import re
from importlib.metadata import version as installed_version

import rkrp

project, release, copyright = "rkrp", installed_version("rkrp"), "The rkrp authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md"]
html_theme, html_title = "furo", f"rkrp {release}"
myst_heading_anchors = 3
default_role = "literal"
autodoc_member_order = "bysource"
autodoc_mock_imports = ["distributed", "ray"]
autodoc_typehints = "none"
napoleon_use_ivar = True
suppress_warnings = ["ref.python"]  # a field's name, such as `shape`, is taken for a reference

_MODULE_FUNCTIONS = [
    "dask.matmul",
    "dask.multiply",
    "ray.matmul",
    "ray.multiply",
    "timeline.save",
    "timeline.svg",
]


def _contents(readme: str) -> str:
    """The sidebar follows the README's table of pages, in which a bold cell starts a part."""
    parts = re.split(r"^\| \*\*(.+?)\*\*", readme.partition("## Manual")[2], flags=re.MULTILINE)[1:]
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n"
        + "\n".join(f"{title} <{path}>" for title, path in re.findall(r"\[(.+?)\]\((.+?)\.md\)", rows))
        + "\n```\n"
        for caption, rows in zip(parts[::2], parts[1::2], strict=True)
    )


def _reference() -> str:
    def directive(name: str) -> str:
        if isinstance(getattr(rkrp, name, None), type):
            is_error = issubclass(getattr(rkrp, name), BaseException)
            members = ":show-inheritance:" if is_error else ":members:\n   :exclude-members: from_proto"
            return f".. autoclass:: rkrp.{name}\n   {members}\n"
        return f".. autofunction:: rkrp.{name}\n"

    names = sorted(rkrp.__all__, key=lambda name: (name.endswith(("Error", "Warning")), name != "Client"))
    return "\n```{eval-rst}\n" + "\n".join(map(directive, [*names, *_MODULE_FUNCTIONS])) + "```\n"


def setup(app):
    def complete(_app, page, source):
        if page == root_doc:
            source[0] += _contents(source[0])
        elif page == "docs/api":
            source[0] += _reference()

    app.connect("source-read", complete)
