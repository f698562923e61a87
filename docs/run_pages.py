"""Run the code on the pages, and keep what it draws and prints for them to show.

A page that names `_output/name.png` or `_output/name.txt` gets that from the block just before.
"""

import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt


def run_pages(app):
    plt.switch_backend("agg")
    folder = Path(app.srcdir)
    (folder / "_output").mkdir(exist_ok=True)
    for page in folder.glob("*.md"):
        namespace, text = {}, page.read_text("utf-8")
        for part in text.split("```python\n")[1:] if "_output/" in text else []:
            code, _, after = part.partition("```")
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(code, namespace)
            for name in re.findall(r"_output/\w+\.txt", after):
                (folder / name).write_text(printed.getvalue(), "utf-8")
            for name in re.findall(r"_output/\w+\.png", after):
                plt.savefig(folder / name, dpi=110)
            plt.close("all")


def setup(app):
    app.connect("builder-inited", run_pages)
