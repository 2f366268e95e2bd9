"""The folder that keeps compiled kernels from one process to the next."""

import os
import sys
import warnings
from pathlib import Path

_CACHE_BYTES = 500 << 20


def use_kernel_cache() -> None:
    """Does nothing once JAX is loaded, and leaves alone the variables that the user set."""
    if "jax" in sys.modules:
        return
    cache = _private_cache()
    if cache is not None:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # A cache that is damaged or full must not alarm anyone: the kernel is compiled again.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _private_cache() -> Path | None:
    """The cache holds machine code, so nobody else may be able to write to it."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        folder = Path(os.environ.get("JAXAL_CACHE_DIR") or home / "jaxal") / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if sys.platform != "win32" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            return None
        _trim(folder)
    except (OSError, RuntimeError):
        return None
    return folder


def _trim(folder: Path) -> None:
    entries = sorted((p.stat().st_mtime, p.stat().st_size, p) for p in folder.glob("*-cache"))
    total = sum(size for _, size, _ in entries)
    for _, size, path in entries:
        if total <= _CACHE_BYTES:
            return
        path.unlink(missing_ok=True)
        total -= size
