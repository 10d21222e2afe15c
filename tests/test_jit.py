"""The kernel cache."""

import subprocess
import sys


def test_a_kernel_is_cached_until_a_kernel_that_it_calls_changes(tmp_path, monkeypatch):
    package = tmp_path / "sample"
    package.mkdir()
    header = "from bifkit.jit import kernel\n"
    (package / "outer.py").write_text(header + "from sample.inner import g\n@kernel\ndef f(): return g()\n")

    def run(value):
        (package / "inner.py").write_text(header + f"@kernel\ndef g(): return {value}\n")
        program = "from sample.outer import f; print(f(), len(f.stats.cache_hits))"
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
        done = subprocess.run([sys.executable, "-Bc", program], cwd=tmp_path, capture_output=True, check=True)
        return done.stdout.split()

    assert [run(1), run(1), run(22)] == [[b"1", b"0"], [b"1", b"1"], [b"22", b"0"]]
