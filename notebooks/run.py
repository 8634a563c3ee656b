"""Execute the notebooks and store their outputs; with --check, only execute them.

Usage: python notebooks/run.py [--check] [part of a notebook's name ...]
"""

import os
import re
import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parent
# A warning starts with the file that raised it, which is of no use on another machine.
SOURCE_OF_WARNING = re.compile(r"^\S+\.py:\d+: (\w*Warning: .*\n)(?:  .*\n)?", re.M)

ABOUT_THIS_MACHINE = "PyTensor could not link to a BLAS"


def tidy(notebook):
    for cell in notebook.cells:
        cell.metadata = {}
        if "outputs" in cell:
            cell.outputs = [o for o in cell.outputs if ABOUT_THIS_MACHINE not in o.get("text", "")]
        for output in cell.get("outputs", []):
            if output.output_type == "stream":
                output.text = SOURCE_OF_WARNING.sub(r"\1", output.text)
    notebook.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
    }


def main(arguments):
    parts = [argument for argument in arguments if argument != "--check"] or [""]
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    os.environ["PYTHONWARNINGS"] = "ignore::FutureWarning,ignore::DeprecationWarning"
    os.environ.pop("MPLBACKEND", None)  # with another backend, the outputs would lack their plots
    for path in sorted(FOLDER.glob("*.ipynb")):
        if any(part in path.name for part in parts):
            print(f"Running {path.name}", flush=True)
            notebook = nbformat.read(path, as_version=4)
            NotebookClient(notebook, timeout=1800, kernel_name="python3").execute()
            if "--check" not in arguments:
                tidy(notebook)
                nbformat.write(notebook, path)


if __name__ == "__main__":
    main(sys.argv[1:])
