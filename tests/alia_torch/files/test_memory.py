import pytest

from alia_torch.files import memory


def room(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return list(memory.cgroup_room(root))


def test_cgroup_2_with_the_limit_on_a_parent(tmp_path):
    files = {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        "sys/fs/cgroup/job/step/memory.current": "100\n",
        "sys/fs/cgroup/job/memory.max": "1000\n",
        "sys/fs/cgroup/job/memory.current": "700\n",
        "sys/fs/cgroup/job/memory.stat": "anon 450\nactive_file 50\ninactive_file 200\n",
    }
    assert room(tmp_path, files) == [550]


def test_cgroup_1_in_a_container_that_sees_its_own_group_as_the_root(tmp_path):
    files = {
        "proc/self/cgroup": "5:cpu:/docker/abc\n4:memory:/docker/abc\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
        "sys/fs/cgroup/memory/memory.usage_in_bytes": "700\n",
        "sys/fs/cgroup/memory/memory.stat": "inactive_file 1\ntotal_inactive_file 100\n",
    }
    assert room(tmp_path, files) == [400]


def test_no_cgroups(tmp_path):
    assert room(tmp_path, {}) == []


def test_the_tightest_limit_counts(monkeypatch):
    monkeypatch.setattr(memory, "cgroup_room", lambda: [9e6, 5e6])
    memory.require(4e6, "a job", "shrink it")
    with pytest.raises(
        MemoryError, match=r"a job needs about 2\.5 GB of memory, but 5 MB is free; shrink it"
    ):
        memory.require(2.5e9, "a job", "shrink it")
