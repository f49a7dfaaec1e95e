"""Run the Python blocks of the README and the manual, and the notebooks.

With --save, the notebooks keep their outputs. So does a page's block that is followed by the line
``<!-- output -->`` and a block of text, or by the line ``<!-- figure -->`` and an image.
"""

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
BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(\n<!-- output -->\n```text\n(?P<output>.*?)^```\n)?"
    r"(\n<!-- figure -->\n!\[[^]]*\]\((?P<image>[^)]*)\))?",
    re.S | re.M,
)
SEPARATOR = "<end of block>"


def with_outputs(path: Path, folder: str) -> str:
    """Run a page's blocks, and return the page with what they printed; also save their figures."""
    text = path.read_text(encoding="utf-8")
    blocks = list(BLOCK.finditer(text))
    lines = []
    for block in blocks:
        lines += [block["code"], f"print({SEPARATOR!r})"]
        if SAVE and block["image"]:
            image = str(ROOT / "docs" / block["image"])
            lines.append("import matplotlib.pyplot as plt")
            lines.append(f"plt.savefig({image!r}, dpi=110, bbox_inches='tight'); plt.close('all')")
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(lines)], cwd=folder, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{path.name} failed:\n{done.stderr}")
    printed = done.stdout.split(SEPARATOR)
    for block, output in reversed(list(zip(blocks, printed, strict=False))):
        if block["output"] is not None:
            shown = "".join(f"{line.rstrip()}\n" for line in output.strip("\n").splitlines())
            text = text[: block.start("output")] + shown + text[block.end("output") :]
    return text


def run(path: Path) -> None:
    """Run one page or notebook in a process and a folder of its own."""
    start = time.perf_counter()
    text = path.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        if path.suffix == ".md":
            text = with_outputs(path, folder)
            if SAVE:
                path.write_text(text, encoding="utf-8")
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
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, paths or [*sorted(ROOT.glob("notebooks/*.ipynb")), *pages]))
