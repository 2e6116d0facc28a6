"""Writes README.md and its figure from nbs/index.ipynb."""

import re
from pathlib import Path

import nbformat
from nbconvert import MarkdownExporter

notebook = nbformat.read("nbs/index.ipynb", 4)
notebook.metadata["language_info"] = {"name": "python"}
text, resources = MarkdownExporter().from_notebook_node(notebook)
for number, (name, image) in enumerate(resources["outputs"].items(), 1):
    figure = Path(f"nbs/index_files/figure_{number}.png")
    figure.parent.mkdir(exist_ok=True)
    figure.write_bytes(image)
    text = text.replace(f"![png]({name})", f"![Mean squared error of each design]({figure.as_posix()})")
text = re.sub(r"\]\(([\w/]+\.ipynb)", r"](nbs/\1", text)
text = re.sub(r"\n{3,}", "\n\n", re.sub(r"[ ]+\n", "\n", text))
Path("README.md").write_text(f"<!-- Made from nbs/index.ipynb by `make readme`. -->\n{text}", encoding="utf-8")
