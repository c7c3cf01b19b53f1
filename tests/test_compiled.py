"""The kernel cache and the digests of code, on a small package of the test's own and on edited sources."""

import importlib
import sys
from pathlib import Path

import numba
import pytest

from sakino.model import laws
from sakino.numerics import cache, compiling


@pytest.fixture
def fresh():
    def forget():
        for cached in (cache.source_digest, cache._read, cache.cache_folder):
            cached.cache_clear()

    forget()
    yield forget
    forget()


@pytest.mark.parametrize(
    ("module", "file", "old", "new", "noticed"),
    [
        ("gillespie.engine", "families.py", "class Gamma(_Family):", "class Gamma(_Family, object):", True),
        ("pairs.loop", "pairs.py", "INFECTIONS = 8", "INFECTIONS = 9", True),
        ("pairs.loop", "pairs.py", "INFECTIONS = 8", "# A comment.\n\nINFECTIONS = (8)", False),
        ("pairs.loop", "../numerics/compiling.py", "The decorators that", "All decorators that", False),
    ],
)
def test_a_digest_changes_with_the_code_of_the_model_and_not_its_comments(
    monkeypatch, fresh, module, file, old, new, noticed
):
    def edited(path):
        if path.resolve() != Path(laws.__file__).parent.joinpath(file).resolve():
            return read(path)
        assert old.encode() in read(path)
        return read(path).replace(old.encode(), new.encode())

    read, before = Path.read_bytes, cache.source_digest(f"sakino.stochastic.{module}")
    fresh()
    monkeypatch.setattr(Path, "read_bytes", edited)
    assert (cache.source_digest(f"sakino.stochastic.{module}") != before) == noticed


@pytest.fixture
def doubling(tmp_path, monkeypatch, fresh):
    """Makes the same kernel again, as a new process would."""
    (tmp_path / "doubling.py").write_text("def double(x):\n    return 2 * x\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("SAKINO_CACHE", str(tmp_path / "cache"))
    function = importlib.import_module("doubling").double
    yield lambda: compiling.kernel(function)
    del sys.modules["doubling"]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_a_truncated_cache_heals(tmp_path, doubling, ending):
    doubling()(1)
    (file,) = tmp_path.rglob(f"*.{ending}")
    file.write_bytes(file.read_bytes()[:30])
    for hits in (0, 1):
        double = doubling()
        assert double(2) == 4
        assert sum(double.stats.cache_hits.values()) == hits


def test_swapped_cache_files_are_not_used(tmp_path, doubling):
    (double := doubling())(1), double(1.5)
    one, other = tmp_path.rglob("*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    double = doubling()
    assert double(1.25) == 2.5
    assert not double.stats.cache_hits


def test_the_cache_folder_is_expanded_and_of_one_kind_of_processor(tmp_path, monkeypatch, fresh):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("SAKINO_CACHE", "~/x")
    first = cache.cache_folder()
    assert first.parent == tmp_path / "home" / "x" / "sakino"
    fresh()
    monkeypatch.setattr(numba.config, "CPU_FEATURES", "+sse2")
    assert cache.cache_folder() != first
