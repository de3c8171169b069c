"""The `kernel` decorator: Numba, with a disk cache that is never stale and never required."""

import hashlib
import inspect
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic, register_jitable

from ditras_spark.core.kernel_cache import check_cache_files
from ditras_spark.core.kernel_notice import announce_compiling, announce_when_compiled

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, but passing a tuple of arrays costs nothing,
# where it would otherwise change a reference count per array and call.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}


# An index of this type spares Numba's check for counting from the end.
unsigned: Any = np.uint64


def _prefetch(typing_context: Any, address: Any) -> Any:
    """Starts loading the cache line at `address`, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(arguments[0], pointer), word(0), word(0), word(1)])

    return numba.void(numba.intp), emit


prefetch: Any = intrinsic(_prefetch)


def kernel(function: Function) -> Function:
    """Compiles `function` at its first call. It works on arrays that its caller allocates."""
    return _compiled(function, _OPTIONS)


def inlined_kernel(function: Function) -> Function:
    """A `kernel` for the innermost loops, where a call would cost more than the work."""
    return _compiled(function, _OPTIONS | {"forceinline": True})


def subroutine(function: Function) -> Function:
    """A part of other kernels, which are cached with it. From Python it runs as plain Python.

    It compiles in a fraction of a `kernel`'s time, since it needs no way in from Python.
    """
    return _subroutine(function, _OPTIONS)


def inlined_subroutine(function: Function) -> Function:
    return _subroutine(function, _OPTIONS | {"forceinline": True})


class _Subroutine(CPUDispatcher):
    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile it once more for each constant that it is called with."""
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)


def _subroutine(function: Function, options: dict[str, Any]) -> Function:
    config: Any = numba.config
    if config.DISABLE_JIT:
        return function
    options = options | {"nopython": True, "no_cpython_wrapper": True}
    return cast(Function, _Subroutine(function, {}, options))


def formula(function: Function) -> Function:
    """Arithmetic that kernels may call on numbers, and plain Python on whole arrays."""
    return register_jitable(error_model="numpy", forceinline=True)(function)


def announce_empty_cache() -> None:
    """For Spark's driver, which does not see its workers compile."""
    folder = _cache_folder(Path(__file__).parent)
    if folder is None or not any(folder.rglob("*.nbi")):
        announce_compiling(is_kept=folder is not None)


def _compiled(function: Function, options: dict[str, Any]) -> Function:
    dispatcher = _dispatcher(function, options)
    announce_when_compiled(dispatcher)
    return dispatcher


def _dispatcher(function: Function, options: dict[str, Any]) -> Function:
    folder = _cache_folder(Path(inspect.getfile(function)).parent)
    if folder is None:
        return cast(Function, numba.njit(**options)(function))
    config: Any = numba.config
    users_folder, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        cached = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Numba finds no place for the cache of a zipped package
        return cast(Function, numba.njit(**options)(function))
    finally:
        config.CACHE_DIR = users_folder
    check_cache_files(cached)
    return cast(Function, cached)


@cache
def _cache_folder(source_folder: Path) -> Path | None:
    """Named after all sources that a kernel may call or take a constant from.

    Numba alone sees only changes to the kernel's own file.
    """
    own = sorted(file.read_bytes() for file in source_folder.glob("*.py"))
    sources = [_lower_layers_digest(), *own]
    root = _cache_root()
    return root and root / hashlib.sha256(b"".join(sources)).hexdigest()[:16]


@cache
def _lower_layers_digest() -> bytes:
    package = Path(__file__).parents[1]
    files = (
        file for layer in ("base", "core", "models") for file in (package / layer).rglob("*.py")
    )
    return hashlib.sha256(b"".join(sorted(file.read_bytes() for file in files))).digest()


@cache
def _cache_root() -> Path | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    # An executor may have no home, but it has a scratch folder of its own.
    scratch = os.environ.get("SPARK_LOCAL_DIRS", "").partition(",")[0]
    for base in filter(None, (chosen or "~/.cache", scratch)):
        try:
            root = Path(base).expanduser() / "ditras-spark"
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except (OSError, RuntimeError):
            continue
        return root
    return None
