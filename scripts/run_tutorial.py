"""Runs docs/tutorial.ipynb in a temporary folder, and stores its outputs in it."""

import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[1] / "docs/tutorial.ipynb"


def run(notebook: nbformat.NotebookNode, folder: str, **options: object) -> None:
    """Fills in the outputs, with no timestamps. `options` are for starting the kernel."""
    client = NotebookClient(notebook, timeout=900, record_timing=False, coalesce_streams=True)
    client.execute(cwd=folder, **options)


def main() -> None:
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        run(notebook, folder)
        run(notebook, folder)  # by now the kernels are compiled, so no cell says that they are not
    nbformat.write(notebook, NOTEBOOK)


if __name__ == "__main__":
    main()
