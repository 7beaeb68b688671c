"""The `sparkbpa` command and the Spark jobs.

It takes flags and a TOML file, and hands their options to `sparkbpa.commands`. It gives printed
text and an exit code. `catalog.py` lists the commands, and `actions.py` has what each one does.
"""

import io
import sys
from collections.abc import Sequence
from concurrent.futures import CancelledError
from typing import NoReturn

from sparkbpa.cli.catalog import COMMANDS
from sparkbpa.cli.config import read_config
from sparkbpa.cli.parser import parse_flags
from sparkbpa.errors import InputError
from sparkbpa.report.progress import showing_progress
from sparkbpa.spark.session import SessionFactory, job_session

__all__ = ["COMMANDS", "job", "main", "read_config"]


def main(
    argv: Sequence[str] | None = None, spark: SessionFactory | None = None, as_job: bool = False
) -> int:
    """Run a command and return its exit code.

    Parameters
    ----------
    argv : list of str, optional
        The command's name and its flags. The default is the program's arguments.
    spark : callable, optional
        A function that gives the session on which to run.
    as_job : bool
        Run on the session that spark-submit set up, in place of `spark`.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):  # A console may lack the letters of some ids.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        name, config, flags = parse_flags(argv)
        if as_job:
            spark = _session_of_job(name)
        from sparkbpa.cli import actions  # slow to import, and --help does without it

        configured = read_config(config, name, spark) if config else {}
        with showing_progress():
            print(actions.BY_NAME[name](configured | flags, spark))
    except InputError as error:
        print(f"sparkbpa: {error}", file=sys.stderr)
        return 2
    except CancelledError as error:
        print(f"sparkbpa: {error} Nothing was published.", file=sys.stderr)
        return 1
    except OSError as error:  # A full disk is one cause.
        print(f"sparkbpa: {error}. Nothing was published.", file=sys.stderr)
        return 1
    return 0


def _session_of_job(name: str) -> SessionFactory:
    spark = job_session()  # It starts while this thread imports the rest of the package.
    from sparkbpa.spark.rehearsal import with_rehearsal

    return spark if name == "pack" else with_rehearsal(spark)


def job(name: str) -> NoReturn:
    """Run the command `name` for a script in jobs/, always on Spark, and exit."""
    raise SystemExit(main([name, *sys.argv[1:]], as_job=True))
