"""Run the notebooks, each in an empty temporary folder, and fail if a cell does."""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"
PATIENCE = 300  # seconds for a cell


def execute(path: Path) -> nbformat.NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" is this interpreter, whatever kernels the user has installed.
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(
            notebook, manager, timeout=PATIENCE, record_timing=False, coalesce_streams=True
        )
        client.extra_arguments = ["--log-level=ERROR"]
        client.execute(cwd=folder, cleanup_kc=True)
    return notebook


def store(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Without what tells of the machine: warnings, which name its paths, and the version of Python."""
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata.language_info = {"name": "python"}
    nbformat.write(notebook, path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all in notebooks/")
    parser.add_argument("--write", action="store_true", help="refresh the stored outputs")
    options = parser.parse_args()
    if not (paths := options.paths or sorted(NOTEBOOKS.glob("*.ipynb"))):
        parser.error(f"there are no notebooks in {NOTEBOOKS}")
    os.environ.pop("MPLBACKEND", None)  # so that the figures are drawn into the notebook
    failures = 0
    for path in paths:
        start = time.perf_counter()
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name}: FAILED\n{error}", file=sys.stderr)
            failures += 1
            continue
        if options.write:
            store(notebook, path)
        print(f"{path.name}: ok, {time.perf_counter() - start:.0f} s", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
