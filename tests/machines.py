"""The /proc and /sys of Linux machines, with the cores that a process has on each."""

import pytest

V2 = "30 24 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
HYBRID = "31 25 0:27 / /sys/fs/cgroup/unified rw shared:5 - cgroup2 cgroup2 rw\n"
CPUSET = "35 25 0:31 / /sys/fs/cgroup/cpuset rw shared:9 - cgroup cgroup rw,cpuset\n"
V1 = "36 25 0:32 {} /sys/fs/cgroup/cpu,cpuacct rw shared:10 - cgroup cgroup rw,cpu,cpuacct\n"
EIGHT = range(8)


def version_2(group, **limits):
    files = {f"sys/fs/cgroup/{name.replace('_', '/')}/cpu.max": f"{limit} 100000\n" for name, limit in limits.items()}
    return files | {"proc/self/mountinfo": V2, "proc/self/cgroup": f"0::{group}\n"}


def version_1(group, top, **limits):
    files = {
        "proc/self/mountinfo": HYBRID + CPUSET + V1.format(top),
        "proc/self/cgroup": f"5:cpu,cpuacct:{group}\n4:cpuset:/other\n0::/other\n",
    }
    for name, limit in limits.items():
        folder = f"sys/fs/cgroup/cpu,cpuacct/{name.replace('_', '/')}"
        files |= {f"{folder}/cpu.cfs_quota_us": f"{limit}\n", f"{folder}/cpu.cfs_period_us": "50000\n"}
    return files


def siblings(*lists):
    return {f"sys/devices/system/cpu/cpu{n}/topology/thread_siblings_list": f"{text}\n" for n, text in enumerate(lists)}


PAIRS = siblings(*["0,4", "1,5", "2,6", "3,7"] * 2)
MACHINES = {
    "nothing mounted": ({}, EIGHT, 8),
    "no quota": (version_2("/a", a="max"), EIGHT, 8),
    "container": (version_2("/", _=200000), EIGHT, 2),
    "part of a core": (version_2("/", _=10000), EIGHT, 1),
    "a core and a half": (version_2("/", _=150000), EIGHT, 2),
    "quota above the cores": (version_2("/", _=1600000), EIGHT, 8),
    "own nested group": (version_2("/a/b", a="max", a_b=300000), EIGHT, 3),
    "group above": (version_2("/a/b/c", a=200000, a_b=500000, a_b_c="max"), EIGHT, 2),
    "another's group": (version_2("/a", b=100000), EIGHT, 8),
    "v1 without a quota": (version_1("/a", "/", _=-1, a=-1), EIGHT, 8),
    "v1 on the host": (version_1("/a/b", "/", _=-1, a=150000, a_b=-1, other=50000), EIGHT, 3),
    "v1 container": (version_1("/docker/x", "/docker/x", _=100000), EIGHT, 2),
    "v1 inside a container": (version_1("/docker/x/job", "/docker/x", _=200000, job=50000), EIGHT, 1),
    "v1 mounted from elsewhere": (version_1("/", "/docker/x", _=100000), EIGHT, 2),
    "SMT": (PAIRS, EIGHT, 4),
    "two siblings": (PAIRS, [1, 5], 1),
    "second siblings only": (PAIRS, [5, 6, 7], 3),
    "SMT on some cores": (siblings("0-1", "0-1", "2-3", "2-3", "4", "5"), range(6), 4),
    "SMT and a quota": (PAIRS | version_2("/", _=600000), EIGHT, 4),
}
every_machine = pytest.mark.parametrize(("files", "allowed", "cores"), MACHINES.values(), ids=MACHINES)


def lay_out(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root
