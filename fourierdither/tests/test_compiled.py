"""The cache of machine code is never wrong, and never stops a run."""

import importlib
import sys

import numba
import pytest

from fourierdither._core import code_cache, compiled

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")

HEAD = "from fourierdither._core.compiled import kernel\n"
INNER = HEAD + "STEP = {}\n@kernel\ndef inner(x):\n    return x {} STEP\n"
OUTER = HEAD + "from .inner import inner\n@kernel\ndef outer(x):\n    return 10 * inner(x)\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Call a loop as a new process would, and return its value and its hits in the cache."""
    (folder := tmp_path / "loops").mkdir()
    (folder / "outer.py").write_text(OUTER)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def run(step=1, sign="+"):
        (folder / "inner.py").write_text(INNER.format(step, sign))
        code_cache._source_digest.cache_clear()
        importlib.invalidate_caches()
        try:
            outer = importlib.import_module("loops.outer").outer
            return outer(5), sum(outer.stats.cache_hits.values())
        finally:
            for name in ("loops", "loops.outer", "loops.inner"):
                sys.modules.pop(name, None)

    return run


def test_a_change_in_another_file_is_noticed(run, monkeypatch):
    assert [run(), run(), run(sign="- ")] == [(60, 0), (60, 1), (40, 0)]
    for value in (2, 3):  # a constant that follows the machine, under the same source
        monkeypatch.setenv("STEP", str(value))
        assert run("int(__import__('os').environ['STEP'])") == (50 + 10 * value, 0)


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbi", lambda b: b""),
        ("nbc", lambda b: b[:99]),
        ("nbc", lambda b: b[:400] + bytes(400) + b[800:]),
    ],
    ids=["an empty index", "truncated code", "a hole in the code"],
)
def test_a_damaged_cache_is_made_anew(run, tmp_path, suffix, damage):
    run()
    for path in tmp_path.rglob(f"*.{suffix}"):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(60, 0), (60, 1)]


def test_loops_run_without_numbas_private_parts(run, monkeypatch):
    monkeypatch.delattr(code_cache, "SafeCache")
    monkeypatch.setattr(compiled, "_has", lambda option: False)
    assert [run(), run()] == [(60, 0), (60, 0)]


@pytest.mark.parametrize(("features", "lanes"), [("", 8), ("+avx2,-avx512f", 8), ("+avx512f", 16)])
def test_the_lanes_follow_the_processor_that_is_compiled_for(monkeypatch, features, lanes):
    monkeypatch.setattr(numba.config, "CPU_FEATURES", features)
    assert compiled.vector_lanes() == lanes
