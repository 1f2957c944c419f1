"""The code that users read runs as written, with JAX's defaults."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest

ROOT = Path(__file__).parents[1]


def code_of(path):
    if path.suffix == ".ipynb":
        notebook = nbformat.read(path, as_version=4)
        nbformat.validate(notebook)
        return "\n".join(c.source for c in notebook.cells if c.cell_type == "code")
    text = path.read_text(encoding="utf-8")
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    )


def run(*command, cwd, path=ROOT):
    environment = {**os.environ, "MPLBACKEND": "Agg", "PYTHONPATH": str(path)}
    done = subprocess.run(
        [sys.executable, *map(str, command)],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def name(path):
    return str(path.relative_to(ROOT))


WORD = re.compile(r"True|False|-?\d+\.?\d*(?:e[-+]?\d+)?")
SHOWN = re.compile(rf"^(print\(.*\))  # ((?:[][ ]|{WORD.pattern})+)$", re.MULTILINE)
PAGES = sorted([*ROOT.glob("docs/**/*.md"), *ROOT.glob("notebooks/*.ipynb")])


def run_page(page, folder, first="", path=ROOT):
    """A `print` must print the numbers that its comment shows. Say how many do."""
    code = SHOWN.sub(r'print("<<", "\2", "="); \1; print(">>")', code_of(page))
    (folder / "page.py").write_text(first + code, encoding="utf-8")
    output = run("page.py", cwd=folder, path=path)
    pairs = re.findall(r"<<(.*?)=(.*?)>>", output, re.DOTALL)
    for pair in pairs:
        shown, printed = (list(map(ast.literal_eval, WORD.findall(t))) for t in pair)
        assert printed == pytest.approx(shown, rel=2e-3, abs=1e-3)
    return len(pairs)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=name)
@pytest.mark.slow(cases=0, also=["docs/index.md"])
def test_page(page, tmp_path):
    run_page(page, tmp_path)


@pytest.mark.parametrize("example", sorted(ROOT.glob("examples/*.py")), ids=name)
@pytest.mark.slow(cases=0, also=["examples/fit_digits.py"])
def test_example(example, tmp_path):
    if example.name.startswith("numpyro"):
        pytest.importorskip("numpyro")
    output = run(example, cwd=tmp_path)
    assert output and not re.search(r"\((SEARCH_FAILED|NOT_FINITE|UNBOUNDED)\)", output)


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=name)
def test_a_notebook_is_stored_with_small_clean_outputs(path):
    cells = nbformat.read(path, as_version=4).cells
    counts = [cell.execution_count for cell in cells if cell.cell_type == "code"]
    outputs = [output for cell in cells for output in cell.get("outputs", ())]
    assert counts == list(range(1, len(counts) + 1))
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert path.stat().st_size < 150_000
    for output in outputs:
        text = output.get("text") or output["data"]["text/plain"]
        assert not re.search(r"(/[\w.-]+){2}", text)


def test_the_readme_runs_from_a_wheel(tmp_path, monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    run("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    check = "import vmjax; assert '.whl' in vmjax.__file__\n"
    assert run_page(ROOT / "README.md", tmp_path, check, wheel) == 2


def test_the_site_builds_strictly(tmp_path):
    run("-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path, cwd=ROOT)
    assert "MethodLike | None" in (tmp_path / "api" / "index.html").read_text("utf-8")
    for page in tmp_path.rglob("*.html"):  # Nothing comes from the network.
        text = page.read_text("utf-8")
        assert not re.search(r'<(script|link|img)[^>]*(src|href)="(https?:)?//', text)
    assert "<math" in (tmp_path / "check" / "index.html").read_text("utf-8")
