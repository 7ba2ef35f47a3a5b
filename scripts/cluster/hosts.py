"""Ranks on three hosts that talk over TCP: network namespaces of this script's own, each with its own kernel cache."""

import contextlib
import importlib.util
import os
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import ENVIRONMENT, difference, require, shell

PREFIX, SUBNET, HOSTS = f"madam{os.getpid()}", "10.77.0", (1, 2, 3)
SETTINGS = """simulator: {scale: 32, periods: 200, gaps: 0.1}
tod: [white, oof]
nside_map: 8
base_first: 4
kfilter: T
cglimit: 1e-20
accelerate: never
file_base: '!baselines.fits'
"""
# Open MPI calls this as it would ssh. The mount hides the kernels beside the package.
AGENT = """#!/bin/sh
host=${{1##*.}}; shift
export NUMBA_CACHE_DIR={folder}/cache$host XDG_CACHE_HOME={folder}/cache$host TMPDIR={folder}/cache$host
mkdir -p "$TMPDIR"
prepare="hostname host$host; mount -t tmpfs none {package}/__pycache__"
exec ip netns exec {prefix}-$host unshare --uts sh -c "$prepare; $*"
"""


@contextlib.contextmanager
def network() -> Iterator[None]:
    """Namespace 0 holds the bridge and the launcher. None has a way out."""
    names = [f"{PREFIX}-{number}" for number in (0, *HOSTS)]
    try:
        for name in names:
            shell("sh", "-c", f"ip netns add {name} && ip -n {name} link set lo up")
        commands = [(0, "link add bridge type bridge"), (0, f"addr add {SUBNET}.254/24 dev bridge")]
        commands.append((0, "link set bridge up"))
        for host in HOSTS:
            commands += [(0, f"link add port{host} type veth peer name eth0 netns {names[host]}")]
            commands += [(0, f"link set port{host} master bridge up"), (host, f"addr add {SUBNET}.{host}/24 dev eth0")]
            commands += [(host, "link set eth0 up")]
        for number, command in commands:
            shell("ip", "-n", names[number], *command.split())
        yield
    finally:
        for name in names:
            subprocess.run(["ip", "netns", "delete", name], env=ENVIRONMENT)


def processes_on(host: int) -> list[int]:
    return [int(each) for each in shell("ip", "netns", "pids", f"{PREFIX}-{host}").split()]


def bytes_received(host: int) -> int:
    return int(shell("ip", "netns", "exec", f"{PREFIX}-{host}", "cat", "/sys/class/net/eth0/statistics/rx_bytes"))


def main(folder: Path) -> None:
    package = Path(importlib.util.find_spec("madam").origin).parent
    Path("run.yaml").write_text(SETTINGS)
    Path("agent").write_text(AGENT.format(folder=folder, prefix=PREFIX, package=package))
    Path("agent").chmod(0o755)
    shell("mpirun", "-n", 2, "madam", "run.yaml", "--set=file_map=one.fits")
    options = {"plm_rsh_agent": folder / "agent", "plm_rsh_no_tree_spawn": 1, "pml": "ob1", "btl": "tcp,self"}
    command = ["ip", "netns", "exec", f"{PREFIX}-0", "mpirun", "--host", ",".join(f"{SUBNET}.{k}" for k in HOSTS)]
    command += [str(word) for option in options.items() for word in ("--mca", *option)] + ["madam", "run.yaml"]
    with network():
        log = shell(*command, "--set=file_map=three.fits")
        apart, received = difference(Path("three.fits"), Path("one.fits")), min(map(bytes_received, HOSTS))
        require("on 3 ranks" in log and received > 1e6, f"each of three hosts received {received / 1e6:.0f} MB or more")
        kernels = min(len(list(folder.glob(f"cache{host}/madam-kernels/madam.*"))) for host in HOSTS)
        require(kernels > 20, f"each compiled {kernels} kernels or more for itself")
        require(apart < 1e-6, f"their map differs from one host's by {apart:.0e}")

        endless = [*command, "--set=file_map=killed.fits", "--set=kfilter=F", "--set=base_first=2"]
        with subprocess.Popen(endless, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as job:
            next(line for line in job.stdout if b"step    3" in line)
            (rank,) = (each for each in processes_on(2) if Path(f"/proc/{each}/comm").read_text() == "madam\n")
            os.kill(rank, signal.SIGKILL)
            start = time.monotonic()
            job.communicate(timeout=60)
        seconds = time.monotonic() - start
        time.sleep(1)
        ended = job.returncode != 0 and not any(map(processes_on, HOSTS)) and not Path("killed.fits").exists()
        require(ended and seconds < 10, f"killing one rank ends the job in {seconds:.1f} s, and leaves no process")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        main(Path(temporary))
