"""A page for each demo, from its script. Links to a script lead to its page."""

import re
from pathlib import Path

import jupytext

DOCS = Path(__file__).parents[1]


def page(script):
    """The cells of a script, with its cards from the gallery after the first."""
    cells = [
        cell.source if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```"
        for cell in jupytext.read(script, fmt="py:percent").cells
        if cell.source.strip()
    ]
    cards = (DOCS / "gallery.md").read_text().split("\n### ")[1:]
    own = [card.partition("\n")[2] for card in cards if f"/{script.name})" in card]
    results = [card.replace("](images/", "](../images/") for card in own]
    download = f"{{download}}`Download {script.name} <../../demos/{script.name}>`"
    return "\n\n".join([cells[0], *results, download, *cells[1:]])


def write_pages(app):
    folder = DOCS / "demos"
    folder.mkdir(exist_ok=True)
    for old in folder.iterdir():
        old.unlink()
    for script in (DOCS.parent / "demos").glob("*.py"):
        (folder / f"{script.stem}.md").write_text(page(script))


def link_pages(app, name, source):
    source[0] = re.sub(r"\]\(\.\./demos/(\w+)\.py\)", r"](demos/\1.md)", source[0])
    if name == "gallery":
        source[0] += "\n```{toctree}\n:glob:\n:hidden:\n\ndemos/*\n```\n"


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", link_pages)
