"""The `madam` command: arguments and exit codes. Heavy imports wait until a command needs them."""

import argparse
import contextlib
import difflib
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from madam.errors import InputError, Interrupted, MadamError
from madam.parallel import launch
from madam.parallel.lone_failure import failed_alone
from madam.parallel.process_limits import may_be_out_of_memory, out_of_memory_advice
from madam.version import VERSION

COMMANDS = ("run", "check", "noise", "report", "simulate", "compile")
EPILOG = """`madam PARAMETERS` is short for `madam run PARAMETERS`. In parallel: mpirun -n 4 madam params.par

exit codes: 0 done, 1 internal error, 2 bad input, 3 no convergence, 4 interrupted, 5 output failed"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _positive(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) <= 10**7:
        raise argparse.ArgumentTypeError("give a positive whole number")
    return int(text)


def make_parser() -> argparse.ArgumentParser:
    """docs/commands.md is generated from it."""
    parser = _Parser(
        prog="madam",
        description="Destripe CMB timelines into HEALPix maps.",
        epilog=EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"madam {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser(
        "run",
        help="make the maps that a parameter file asks for",
        description="Make the maps that a parameter file asks for, and write a summary of the run beside them. "
        "If an earlier run left a checkpoint, go on from it.",
    )
    check = commands.add_parser(
        "check",
        help="report every problem with the input, its size, and the memory needed",
        description="Check the settings and the input files, and name every problem at once. "
        "Then say what the data hold, and how much memory each rank will need. No map is made.",
    )
    noise = commands.add_parser(
        "noise",
        help="estimate each detector's noise from the data, and map nothing",
        description="Estimate each detector's sigma, fknee and slope from the data, and write them to a noise file. "
        "No map is written. A later run can take its noise from that file, with file_noise_apply.",
    )
    for command in (run, check, noise):
        command.add_argument(
            "parameters", type=Path, help="a parameter file, its YAML form, or an earlier run's summary"
        )
    check.add_argument(
        "-n", "--ranks", type=_positive, help="estimate the memory for this many ranks (default: those of this check)"
    )
    report = commands.add_parser(
        "report",
        help="turn a run's summary into one HTML page",
        description="Make one HTML page that shows a run's maps, convergence, baselines and spectra. "
        "It needs matplotlib, and no mpirun.",
    )
    report.add_argument("summary", type=Path, help="the file ending in _summary.yaml that a run wrote beside its maps")
    report.add_argument("-o", "--output", type=Path, help="the page to write (default: beside the summary)")
    simulate = commands.add_parser(
        "simulate",
        help="write a Planck-like data set with parameter files ready to run",
        description="Simulate a Planck-like survey, and write it with parameter files that are ready to run. "
        "Here --set takes the simulator's keys.",
    )
    simulate.add_argument("folder", type=Path, help="a new or empty folder, or one that this command filled before")
    simulate.add_argument(
        "--paper", action="store_true", help="start from the paper's 488 days, not from the small survey"
    )
    commands.add_parser(
        "compile",
        help="compile all kernels for this processor now, for a shared install or an image",
        description="Compile all numerical kernels for this processor now, and not at their first use. "
        "Run it once for a shared install or a container image, which later runs then only read.",
    )
    kind = simulate.add_mutually_exclusive_group()
    kind.add_argument("--satellite", action="store_true", help="write attitude quaternions instead of detector angles")
    kind.add_argument("--no-files", action="store_true", help="write only settings that simulate on the fly")
    for command, example in (
        (run, "nside_map=256"),
        (check, "nside_map=256"),
        (noise, "noise_periods=24"),
        (simulate, "scale=8"),
    ):
        command.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help=f"override a setting, as in --set {example}; it may be given many times",
        )
    return parser


def _dispatch(arguments: Sequence[str]) -> None:
    if arguments and arguments[0] not in (*COMMANDS, "-h", "--help", "--version"):
        meant = difflib.get_close_matches(arguments[0], COMMANDS, 1, 0.75)
        if meant and not os.path.exists(arguments[0]):
            raise InputError(f"There is no command or file {arguments[0]!r}. Did you mean {meant[0]!r}?")
        arguments = ["run", *arguments]
    options = make_parser().parse_args(arguments or ["--help"])
    if options.command == "report":
        launch.load_mpi()
        from madam.report.page import write_report

        print(f"Wrote {write_report(options.summary, options.output)}")
        return
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # or each rank's libraries take every core
        os.environ.setdefault(variable, "1")
    os.environ.pop("NUMBA_DISABLE_JIT", None)  # it is meant for the user's own code, of which there is none here
    if options.command == "compile":
        if launch.start().Get_rank() == 0:
            from madam.compile_all import compile_all

            print(f"The kernels are in {compile_all()}")
        return
    asked_to_stop: list[int] = []
    for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT):
        signal.signal(number, lambda number, _: asked_to_stop.append(number))
    if options.command == "check":
        comm = launch.start()
        if (problem := launch.mix_up()) and (launch.launched_as() or (1, 0))[1] == 0:
            print(f"madam: warning: a run started like this would be refused. {problem}", file=sys.stderr)
    else:
        comm = launch.world()
    from madam import commands

    with contextlib.closing(commands.Team(comm, lambda: bool(asked_to_stop)).copy()) as team:
        getattr(commands, options.command)(options, team)


def _running_world() -> Any:
    """COMM_WORLD, if MPI has started and there are other ranks."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.Get_size() > 1 else None


def _abort(code: int) -> int:
    """For a failure that only this rank knows of, while the others may be waiting for it."""
    if (comm := _running_world()) is not None:
        sys.stderr.flush()
        time.sleep(0.5)  # or the launcher may end before it has passed the message on
        comm.Abort(code)
    return code


def _report(error: MadamError) -> int:
    """As a rule every rank has the same error, and one says it."""
    comm = _running_world()
    if comm is None:
        if (launch.launched_as() or (1, 0))[1] == 0:
            print(f"madam: {error}", file=sys.stderr, flush=True)
        else:
            time.sleep(2)  # a launcher kills rank 0 when another exits, perhaps before it has spoken
        return error.exit_code
    if failed_alone(comm):
        print(f"madam: {error}", file=sys.stderr, flush=True)
        return _abort(error.exit_code)
    if comm.Get_rank() == 0:
        print(f"madam: {error}", file=sys.stderr, flush=True)
    comm.Barrier()
    return error.exit_code


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        _dispatch(sys.argv[1:] if arguments is None else arguments)
    except MadamError as error:
        return _report(error)
    except KeyboardInterrupt:
        return _abort(Interrupted.exit_code)
    except MemoryError:
        print(f"madam: out of memory. {out_of_memory_advice()}", file=sys.stderr)
        return _abort(InputError.exit_code)
    except Exception as error:
        if may_be_out_of_memory(error):
            print(f"madam: probably out of memory ({error}). {out_of_memory_advice()}", file=sys.stderr)
            return _abort(InputError.exit_code)
        traceback.print_exc()
        print("madam: this is an internal error. Please report it with the text above.", file=sys.stderr)
        return _abort(MadamError.exit_code)
    return 0
