"""Run the notebooks, and store their outputs so that they can be read unrun.

python scripts/notebooks.py [NOTEBOOK ...]    # needs the dev extra
"""

import base64
import io
import os
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]


def smaller(png):
    """A plot needs few colours, and takes a third of the room with a palette."""
    image, packed = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    palette = image.convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
    palette.save(packed, "PNG", optimize=True)
    return base64.b64encode(packed.getvalue()).decode()


def store(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, record_timing=False).execute()
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.get("name") == "stderr":  # A warning names the machine's paths.
                sys.exit(f"{path.name} warns: {output.text}")
            if "image/png" in output.get("data", ()):
                output.data["image/png"] = smaller(output.data["image/png"])
    nbformat.write(notebook, path)


if __name__ == "__main__":
    os.environ["PYTHONPATH"] = str(ROOT)
    for path in map(Path, sys.argv[1:] or sorted(ROOT.glob("notebooks/*.ipynb"))):
        store(path)
