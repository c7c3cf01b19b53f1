"""The memory limit, read from mock trees of control groups."""

from types import SimpleNamespace

import psutil
import pytest

import sakino
from sakino.methods.simulate import plan as planning
from sakino.stochastic.gillespie.workspace import require_room
from sakino.stochastic.pairs.engine import BYTES_PER_PERSON, fits
from sakino.stochastic.runtime import free_memory as _free_memory
from sakino.stochastic.runtime.free_memory import free_memory

GB = 10**9
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 32 0:30 / /sys/fs/cgroup/cpu rw - cgroup cgroup rw,cpu\n"
    "36 32 0:33 {top} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
    "42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)
UNLIMITED = 9223372036854771712


def v2(folder, limit, use, cached=0):
    stat = f"anon {use - cached}\nfile {cached}\nactive_file {cached // 2}\ninactive_file {cached // 2}"
    return {f"{folder}/memory.max": limit, f"{folder}/memory.current": use, f"{folder}/memory.stat": stat}


def v1(folder, limit, use, cached=0):
    files = {"limit_in_bytes": limit, "usage_in_bytes": use, "stat": f"inactive_file 0\ntotal_inactive_file {cached}"}
    return {f"memory/{folder}/memory.{name}": text for name, text in files.items()}


def tree(root, groups, mounts, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts.strip()}).items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=64 * GB))


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "left"),
    [
        ("0::/slurm/job/step", V2, v2("slurm/job", 4 * GB, 3 * GB) | v2("slurm/job/step", "max", GB), 1),
        ("0::/job/step", V2, v2("job", 8 * GB, GB) | v2("job/step", 3 * GB, GB) | v2("other", GB, GB), 2),
        ("0::/job", V2, v2("job", 4 * GB, 4 * GB, cached=3 * GB), 3),
        ("0::/job", V2, v2("job", 4 * GB, 5 * GB), 0),
        ("0::/job", V2, v2("job", 100 * GB, GB), 64),
        ("0::/", V2, v2(".", 2 * GB, GB), 1),
        (
            "4:memory:/slurm/job/step\n1:cpu:/other\n0::/",
            V1.format(top="/"),
            v1(".", UNLIMITED, 9 * GB) | v1("slurm/job", 4 * GB, 3 * GB, GB) | v1("slurm/job/step", UNLIMITED, GB),
            2,
        ),
        ("4:memory:/docker/a/job", V1.format(top="/docker/a"), v1(".", 8 * GB, GB) | v1("job", 4 * GB, GB), 3),
        ("4:memory:/", V1.format(top="/docker/a"), v1(".", 8 * GB, GB), 7),
        ("unreadable", V2, {}, 64),
    ],
)
def test_the_tightest_limit_counts_less_what_is_in_use(tmp_path, groups, mounts, files, left):
    assert free_memory(tree(tmp_path, groups, mounts, files)) == left * GB


def test_without_control_groups_the_machine_is_the_limit(tmp_path):
    assert free_memory(tmp_path) == 64 * GB


def test_plans_and_both_exact_simulators_keep_to_a_jobs_limit(tmp_path, monkeypatch):
    tree(tmp_path, "0::/job/step", V2, v2("job", 2 * GB, GB))
    groups = _free_memory._control_groups
    monkeypatch.setattr(_free_memory, "_control_groups", lambda root: groups(tmp_path))
    assert 0.5 * GB < planning.free_bytes() <= GB
    assert fits(0.5 * GB / BYTES_PER_PERSON) and not fits(GB / BYTES_PER_PERSON)
    require_room(0.5 * GB)
    with pytest.raises(sakino.ScenarioError, match=r"1\.0 GB are free"):
        require_room(GB)
