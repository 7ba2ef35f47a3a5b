"""scripts/madam.slurm under a Slurm of its own, on the loopback of a network namespace. Needs slurm-wlm and munge."""

import contextlib
import os
import pty
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from common import ENVIRONMENT, difference, require, shell

CONFIGURATION = """ClusterName=test
SlurmctldHost=localhost
SlurmUser=root
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
TmpFS={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=pmix
KillOnBadExit=1
SlurmdParameters=config_overrides
NodeName=localhost CPUs=4
PartitionName=all Nodes=ALL Default=YES State=UP
"""
LONG_SOLVE = "simulator: {scale: 8, periods: 600}\nnside_map: 32\nbase_first: 0.625 s\nkfilter: T\ncglimit: 1e-18\n"
LONG_SOLVE += "recompute_pointing: always\naccelerate: never\n"
LONG_READ = "simulator: {scale: 1}\nnside_map: 32\nbase_first: period\n"
SMALL = "simulator: {scale: 64, periods: 20}\nnside_map: 4\nfile_base: small-base.fits\n"


@contextlib.contextmanager
def slurm(folder: Path) -> Iterator[None]:
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder))
    (folder / "munge.key").write_bytes(os.urandom(1024))
    ENVIRONMENT["SLURM_CONF"] = str(folder / "slurm.conf")
    files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
    munged = ["munged", "--foreground", "--force", *(f"--{key}={folder}/munge.{end}" for key, end in files.items())]
    daemons = []
    try:
        for command in (munged, ["slurmctld", "-D"], ["slurmd", "-D"]):
            daemons.append(subprocess.Popen(command, env=ENVIRONMENT, stderr=subprocess.DEVNULL))
            time.sleep(3)
        yield
    finally:
        subprocess.run(["scancel", "--user=root"], env=ENVIRONMENT, timeout=60)
        for each in reversed(daemons):
            each.terminate()
            each.wait(60)


def parameters(name: str, settings: str) -> str:
    Path(f"{name}.yaml").write_text(f"{settings}tod: [white, oof]\nfile_map: '!{name}.fits'\n")
    return f"{name}.yaml"


def job(name: str, settings: str) -> str:
    """Its log, once it has left the queue. Slurm signals it after 15 to 45 seconds."""
    script = Path(__file__).parents[1] / "madam.slurm"
    sizes = "--nodes=1", "--ntasks-per-node=2", "--time=1", "--signal=USR1@15"
    shell("sbatch", *sizes, f"--output={name}.log", script, parameters(name, settings))
    deadline = time.monotonic() + 1200
    while shell("squeue", "--noheader").strip():
        if time.monotonic() > deadline:
            require(False, "the job ends within 20 minutes")
        time.sleep(2)
    return Path(f"{name}.log").read_text()


def in_interactive_shell(commands: str) -> str:
    Path("shell.log").unlink(missing_ok=True)
    terminal, theirs = pty.openpty()
    command = ["srun", "--ntasks=4", "--kill-on-bad-exit=0", "--pty", "bash", "--norc"]
    with subprocess.Popen(command, env=ENVIRONMENT, stdin=theirs, stdout=theirs, stderr=theirs) as process:
        time.sleep(3)
        os.write(terminal, f"({commands}) > shell.log 2>&1; exit\n".encode())
        try:
            process.wait(120)
        except subprocess.TimeoutExpired:
            process.kill()
            require(False, f"`{commands}` ends")
    return Path("shell.log").read_text()


def main(folder: Path) -> None:
    shell("mpirun", "-n", 2, "madam", parameters("whole", LONG_SOLVE))
    with slurm(folder):
        log = job("resumed", LONG_SOLVE)
        require("Resuming after step" in log and "Finished in" in log, f"it is requeued {log.count('Resuming')} times")
        apart = difference(Path("resumed.fits"), Path("whole.fits"))
        require(apart < 1e-6, f"its map differs from the uninterrupted one by {apart:.0e}")
        log = job("reading", LONG_READ)
        require(log.count("] Reading") == 1 and "saved nothing new" in log, "a job stopped in reading is not requeued")

        small, reading = parameters("small", SMALL), "import madam; print(len(madam.read_baselines('small-base.fits')))"
        log = in_interactive_shell(f'madam check {small} && madam {small} && python -c "{reading}"')
        require(
            "on 1 ranks" in log and log.endswith("\n4\n"), "check, a run and read_baselines work in srun --pty bash"
        )
        log = in_interactive_shell(f"srun --overlap --ntasks=2 madam {small}")
        require("on 2 ranks" in log, "srun within that shell starts ranks")
        log = in_interactive_shell(f"srun --overlap --ntasks=2 --mpi=none madam {small}")
        require("Finished in" not in log and "srun" in log, "with the wrong --mpi option, it stops at once")


if __name__ == "__main__":
    if sys.argv[1:] != ["--inside"]:
        os.execvp("unshare", ["unshare", "--net", "--uts", sys.executable, os.path.abspath(__file__), "--inside"])
    # Slurm resolves no name on a host whose only address is 127.0.0.1.
    for command in (
        "link add idle type bridge",
        "address add 10.77.0.1/32 dev idle",
        "link set idle up",
        "link set lo up",
    ):
        shell("ip", *command.split())
    shell("hostname", "localhost")
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        main(Path(temporary))
