"""The host's free memory inside Docker and Slurm, on files laid out as Linux has them."""

from types import SimpleNamespace

import pytest

from flora_hf.app.plan import capacity, cgroups

MACHINE = 1000


def version_2(limit, usage, cached=0):
    return {"memory.max": limit, "memory.current": usage, "memory.stat": f"anon 7\ninactive_file {cached}\n"}


def version_1(limit, usage, cached=0):
    stats = f"active_file 1\ntotal_active_file {cached}\n"
    return {"memory.limit_in_bytes": limit, "memory.usage_in_bytes": usage, "memory.stat": stats}


CASES = {
    "no Linux": (None, {}, MACHINE),
    "no limit": ("0::/user", {"user": version_2("max", 5)}, MACHINE),
    "Docker": ("0::/", {"": version_2(300, 120, cached=20)}, 200),
    "Docker, version 1": ("5:cpu,cpuacct:/a\n4:memory:/docker/a", {"memory": version_1(300, 120, cached=20)}, 200),
    "no limit, version 1": ("4:memory:/", {"memory": version_1(2**63 - 4096, 5)}, MACHINE),
    "Slurm": ("0::/job/step", {"job": version_2(500, 100), "job/step": version_2("max", 90)}, 400),
    "over its limit": ("0::/", {"": version_2(300, 310)}, 0),
}


@pytest.mark.parametrize(("own", "groups", "free"), CASES.values(), ids=CASES)
def test_the_tightest_limit_counts_and_cached_files_are_free(own, groups, free, tmp_path, monkeypatch):
    if own:
        (tmp_path / "own").write_text(own)
    for group, files in groups.items():
        (tmp_path / group).mkdir(exist_ok=True)
        for name, content in files.items():
            (tmp_path / group / name).write_text(str(content))
    monkeypatch.setattr(cgroups, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cgroups, "MOUNT", tmp_path)
    monkeypatch.setattr(capacity.psutil, "virtual_memory", lambda: SimpleNamespace(available=MACHINE))
    assert capacity.free_host_memory() == free
