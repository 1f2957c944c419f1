"""CUTEst outcomes kept on disk, so that an interrupted run goes on where it was.

They are filed under a checksum of the library and the benchmarks, so that none
outlives the code that made it.
"""

import json
import zlib
from pathlib import Path

import jax

import vmjax
from harness.common import RESULTS
from harness.runner import Outcome


def _checksum(*texts):
    return f"{zlib.crc32(''.join(texts).encode()):08x}"


_SOURCES = [
    *sorted(Path(vmjax.__file__).parent.rglob("*.py")),
    *sorted(Path(__file__).parents[1].rglob("*.py")),
]
FOLDER = RESULTS / _checksum(jax.__version__, *(p.read_text("utf-8") for p in _SOURCES))


def kept(label, run, problems):
    """`run(problem)` for each problem. `label` must tell this run from all others."""
    path = FOLDER / f"{_checksum(label)}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    keys = [f"{problem.name} {problem.n}" for problem in problems]
    for key, problem in zip(keys, problems, strict=True):
        if key not in known:
            known[key] = run(problem)[:4]
            FOLDER.mkdir(parents=True, exist_ok=True)
            path.with_suffix(".new").write_text(json.dumps(known))
            path.with_suffix(".new").replace(path)
    return [Outcome(*known[key]) for key in keys]
