"""Options from a TOML file."""

import sys
from typing import Any

from sparkbpa.cli.catalog import COMMANDS, option_names
from sparkbpa.errors import InputError
from sparkbpa.model.declaration import build
from sparkbpa.model.names import suggest
from sparkbpa.spark.session import SessionFactory

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib


def read_config(path: str, name: str, spark: SessionFactory | None = None) -> dict[str, Any]:
    """The options in a file that a command takes. Other commands' keys are passed over.

    Parameters
    ----------
    path : str
        The TOML file.
    name : str
        The command.
    spark : callable, optional
        A function that gives a session, for a file that only Spark can reach.
    """
    from sparkbpa.io.filesystems import is_local  # slow to import, and --help does without it
    from sparkbpa.io.publishing.storage import read_text

    session = spark() if spark and not is_local(path) else None
    try:
        table = tomllib.loads(read_text(path, session))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}. Put text in quotes.") from None
    options = {key.replace("-", "_"): value for key, value in table.items()}
    known = option_names(*COMMANDS.values())
    for key in options.keys() - known:
        hint = suggest(key, known) or " Keys are the flags that --help lists, with no [sections]."
        raise InputError(f"{path} has the unknown key {key!r}.{hint}")
    command = COMMANDS[name]
    taken = option_names(command)
    options = {key: value for key, value in options.items() if key in taken}
    build(options, *command.groups)  # This refuses bad values, even if flags override them.
    return options
