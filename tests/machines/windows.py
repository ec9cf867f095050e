"""Windows' rule on Linux: a file that this process has open or mapped can be neither deleted, renamed nor replaced."""

import errno
import os
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from unittest import mock

IS_IMITABLE = sys.platform == "linux"


def files_in_use():
    lines = Path("/proc/self/maps").read_bytes().splitlines()
    found = {os.fsdecode(line[line.index(b"/") :]) for line in lines if b"/" in line}
    for descriptor in os.listdir("/proc/self/fd"):
        with suppress(OSError):
            found.add(os.readlink(f"/proc/self/fd/{descriptor}"))
    return found


@contextmanager
def open_files_locked():
    """Yields a list of the paths that were refused, which also shows the refusals that the caller swallowed."""
    refused = []

    def checked(function, count):
        def call(*paths, **options):
            caller = sys._getframe(1)
            callers = (frame.f_globals.get("__name__", "") for frame in (caller, caller.f_back or caller))
            if not any(name.startswith("filelock") for name in callers):  # it has other code for Windows
                folder = "" if options.get("dir_fd") is None else f"/proc/self/fd/{options['dir_fd']}"
                in_use = files_in_use()
                for path in (os.path.realpath(os.path.join(folder, os.fsdecode(path))) for path in paths[:count]):
                    if path in in_use or any(used.startswith(f"{path}/") for used in in_use):
                        refused.append(path)
                        raise PermissionError(errno.EACCES, "The file is being used by another process", path)
            return function(*paths, **options)

        return call

    with ExitStack() as stack:
        for name, count in {"unlink": 1, "remove": 1, "rmdir": 1, "rename": 2, "replace": 2}.items():
            stack.enter_context(mock.patch.object(os, name, checked(getattr(os, name), count)))
        stack.enter_context(mock.patch.object(tempfile, "TemporaryFile", tempfile.NamedTemporaryFile))  # as it is there
        yield refused
