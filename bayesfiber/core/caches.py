"""A place for compiled code when the home folder cannot be written, as in many containers and on some clusters."""

import atexit
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from pathlib import Path


def redirect_caches_without_a_home() -> None:
    """Send the caches of Numba, ArviZ, Matplotlib and PyTensor to a temporary folder. The user's own settings stay."""
    if os.name != "posix" or os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
        return
    folder = _private_folder()
    os.environ.setdefault("XDG_CACHE_HOME", str(folder))
    os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
    os.environ.setdefault("PYTENSOR_FLAGS", f"base_compiledir={folder / 'pytensor'}")


def _private_folder() -> Path:
    """The same folder for each run, if it is ours alone: whoever can write a cache can run code through it."""
    folder = Path(tempfile.gettempdir()) / f"bayesfiber-cache-{os.getuid()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="bayesfiber-cache-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
