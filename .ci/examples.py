"""Run the Python blocks of the README and the manual, and the notebooks."""

import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[1]
SAVE = "--save" in sys.argv


def run(path: Path) -> None:
    """Run one page or notebook in a process and a folder of its own."""
    start = time.perf_counter()
    text = path.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix == ".md":
            code = "\n".join(re.findall(r"^```python\n(.*?)^```", text, re.S | re.M))
            done = subprocess.run(
                [sys.executable, "-c", code], cwd=folder, capture_output=True, text=True
            )
            if done.returncode:
                raise RuntimeError(f"{path.name} failed:\n{done.stderr}")
        elif "GEDGAMMA_REFERENCE_DATA" in text and "GEDGAMMA_REFERENCE_DATA" not in os.environ:
            print(f"{path.name}: skipped, as GEDGAMMA_REFERENCE_DATA is unset")
            return
        else:
            notebook = nbformat.reads(text, 4)
            resources = {"metadata": {"path": folder}}
            NotebookClient(
                notebook, timeout=900, resources=resources, record_timing=False
            ).execute()
            if SAVE:
                for cell in notebook.cells:
                    if "outputs" in cell:  # Progress bars redraw their line.
                        cell.outputs = [x for x in cell.outputs if "\r" not in x.get("text", "")]
                nbformat.write(notebook, path)
    print(f"{path.name}: ran in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    os.environ.pop("MPLBACKEND", None)  # Notebooks choose their own.
    os.environ |= {"OPENBLAS_NUM_THREADS": "1"} | ({} if SAVE else {"DRAWS": "100"})
    if "GEDGAMMA_REFERENCE_DATA" in os.environ:
        os.environ["GEDGAMMA_REFERENCE_DATA"] = os.path.abspath(
            os.environ["GEDGAMMA_REFERENCE_DATA"]
        )
    paths = [Path(x) for x in sys.argv[1:] if x != "--save"]
    pages = [] if SAVE else [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, paths or [*sorted(ROOT.glob("notebooks/*.ipynb")), *pages]))
