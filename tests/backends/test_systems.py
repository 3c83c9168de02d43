"""Limits that depend on the operating system, on stand-ins for it."""

import sys
import time
from pathlib import Path

import pytest

import covgpu as cg
from covgpu.support.atomic import replacing
from covgpu_backends.settings import _room_in_cgroups

GROUPS = {
    "the second version, limited by a parent": {
        "proc/self/cgroup": "0::/jobs/ours\n",
        "sys/fs/cgroup/jobs/ours/memory.max": "max\n",
        "sys/fs/cgroup/jobs/memory.max": "1000\n",
        "sys/fs/cgroup/jobs/memory.stat": "anon 300\nfile 650\n",
        "sys/fs/cgroup/jobs/theirs/memory.max": "20\n",
    },
    "the first version": {
        "proc/self/cgroup": "5:cpu:/other\n4:memory:/jobs/ours\n0::/\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
        "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "20\n",
        "sys/fs/cgroup/memory/jobs/ours/memory.limit_in_bytes": "900\n",
        "sys/fs/cgroup/memory/jobs/ours/memory.stat": "rss 50\ntotal_rss 200\n",
    },
    "a container that is told its host's path": {
        "proc/self/cgroup": "4:memory:/docker/abc\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "800\n",
    },
}


@pytest.mark.parametrize("name", GROUPS)
def test_memory_is_limited_by_our_own_control_group(tmp_path, name):
    for path, text in GROUPS[name].items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert min(_room_in_cgroups(100, tmp_path)) == 700


@pytest.mark.parametrize(
    ("system", "refusals", "content"),
    [("win32", 4, b"new"), ("win32", 99, b"old"), ("linux", 1, b"old")],
)
def test_windows_waits_for_a_file_to_be_closed(tmp_path, monkeypatch, system, refusals, content):
    (path := tmp_path / "history.csv").write_bytes(b"old")
    held, replace = iter(range(refusals)), Path.replace

    def once_closed(source, target):
        if next(held, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", once_closed)
        patch.setattr(time, "sleep", lambda _: None)
        patch.setattr(sys, "platform", system)
        try:
            with replacing(path) as stream:
                stream.write(b"new")
        except cg.InputError as error:
            assert "has the file open" in str(error)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [content]
