"""The `kernel` decorator: Numba, which optimises each kernel once and keeps it on disk.

All use of Numba's private API is in this file, and touches only functions that are declared here.
"""

import hashlib
import io
import logging
import os
import platform
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeVar, cast

import llvmlite.binding as llvm
import numba
import numpy as np
import xxhash
from llvmlite import ir
from numba.core import caching, cgutils, codegen, compiler
from numba.core.registry import CPUDispatcher
from numba.extending import intrinsic

from ditras_spark.base.logs import log

Function = TypeVar("Function", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, but passing a tuple of arrays costs nothing,
# where it would otherwise change a reference count per array and call. `forceinline` is always
# named, since a subroutine would inherit its caller's.
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "forceinline": False,
}
_INLINED = _OPTIONS | {"forceinline": True}

# An index of this type spares Numba's check for counting from the end.
unsigned: Any = np.uint64

_PACKAGE = Path(__file__).parents[1]
# `scripts/pack-environment` puts a cache here, which is only read.
PACKED_CACHE = _PACKAGE / "compiled"
_IMPORT = re.compile(rb"^from ditras_spark\.([\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)
_OF_X86_64_V3 = ("avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe")
_CHECKSUM_BYTES = 8
# A container may have no home, but Spark gives its workers a scratch folder, and YARN its driver.
_SCRATCH_VARIABLES = ("SPARK_LOCAL_DIRS", "LOCAL_DIRS")

_COMPILING_ONCE = (
    "Compiling to machine code. This happens once after an install for each kind of work, and "
    "takes from a few seconds to a minute."
)
_COMPILING_EVERY_TIME = (
    "Compiling to machine code, which takes from a few seconds to a minute. It happens in "
    "every run, since no cache can be kept: install the package and set NUMBA_CACHE_DIR to a "
    "folder that you may write to."
)

_unsaid = threading.Lock()  # taken by the first to speak, and never given back


def kernel(function: Function) -> Function:
    """Compiles `function` at its first call. It works on arrays that its caller allocates."""
    return _declared(_Kernel, function, _OPTIONS)


def inlined_kernel(function: Function) -> Function:
    """A `kernel` for the innermost loops, where a call would cost more than the work."""
    return _declared(_Kernel, function, _INLINED)


def subroutine(function: Function) -> Function:
    """A part of kernels, which are optimised and cached with it. From Python it runs as it is."""
    return _declared(_Subroutine, function, _OPTIONS)


def inlined_subroutine(function: Function) -> Function:
    return _declared(_Subroutine, function, _INLINED)


def formula(function: Function) -> Function:
    """Arithmetic that kernels may call on numbers, and plain Python on whole arrays."""
    return inlined_subroutine(function)


def _declared(kind: Any, function: Function, options: dict[str, Any]) -> Function:
    config: Any = numba.config
    return function if config.DISABLE_JIT else cast(Function, kind(function, {}, options))


def _prefetch(typing_context: Any, array: Any, element: Any) -> Any:
    """Starts loading that element of a contiguous array of any shape, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), pointer)
        builder.call(function, [address, word(0), word(3), word(1)])

    return numba.void(array, numba.intp), emit


prefetch: Any = intrinsic(_prefetch)


class _Subroutine(CPUDispatcher):
    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        super().__init__(function, local_types, options | {"no_cpython_wrapper": True}, _Compiler)

    def __call__(self, *arguments: Any) -> Any:
        return self.py_func(*arguments)

    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile it once more for each constant that it is called with."""
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)


class _Kernel(CPUDispatcher):
    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        super().__init__(function, local_types, options, _Compiler)
        self._cache = _Cache(function)

    @cached_property
    def _as_subroutine(self) -> _Subroutine:
        return _Subroutine(self.py_func, {}, self.targetoptions)

    @property
    def _numba_type_(self) -> Any:
        """What other compiled code calls."""
        return numba.types.Dispatcher(self._as_subroutine)


class _Compiler(compiler.Compiler):
    """Numba's own optimises a subroutine for itself, and again within each of its callers."""

    def compile_extra(self, function: Any) -> Any:
        state = self.state
        kind = _SubroutineLibrary if state.flags.no_cpython_wrapper else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), function.__qualname__)
        state.library.enable_object_caching()
        return super().compile_extra(function)


class _Library(codegen.JITCodeLibrary):
    def add_llvm_module(self, module: Any) -> None:
        self._final_module.link_in(module)

    def link_callees(self, module: Any) -> None:
        """Each once, however many call it. What is private to `module` can be inlined away."""
        own = {function.name for function in module.functions if not function.is_declaration}
        linked = set()
        waiting = list(self._linking_libraries)
        while waiting:
            library = waiting.pop()
            if library in linked:
                continue
            linked.add(library)
            if isinstance(library, _SubroutineLibrary):
                module.link_in(library._final_module, preserve=True)
                waiting += library._linking_libraries
            else:
                module.link_in(library._get_module_for_linking(), preserve=True)
        for function in module.functions:
            if not function.is_declaration and function.name not in own:
                function.linkage = "internal"


class _SubroutineLibrary(_Library):
    """It stays as LLVM's plain code, and never becomes machine code by itself."""

    @property
    def codegen(self) -> Any:
        return SimpleNamespace(set_env=lambda *_: None)

    def add_ir_module(self, module: Any) -> None:
        for function in module.functions:
            # One copy of each compiles faster, and a profile can name it.
            if function.blocks and "alwaysinline" not in function.attributes:
                function.attributes.add("noinline")
        super().add_ir_module(module)

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0

    def _get_module_for_linking(self) -> Any:
        """For a user's own `numba.njit` function that calls it."""
        module = self._final_module.clone()
        self.link_callees(module)
        for function in module.functions:
            if not function.is_declaration and function.linkage == llvm.Linkage.external:
                function.linkage = "linkonce_odr"
        return module


class _KernelLibrary(_Library):
    def finalize(self) -> None:
        self.link_callees(self._final_module)
        self._linking_libraries = []
        super().finalize()

    def _optimize_final_module(self) -> None:
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Cache(caching.NullCache):
    """Numba's own goes by the source's path and time, and sees only the kernel's own file."""

    def __init__(self, function: Any) -> None:
        self._function = function

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Unlike Numba's, this does not load what only compiling needs, which takes a while.
        stored = self._load(_cache_root(), self._key(signature, context.codegen()))
        stored = stored or self._load(PACKED_CACHE, (signature, portable_processor(), ""))
        if stored is None:
            _announce_compiling(is_kept=self._files_in(_cache_root()) is not None)
            return None
        return compiler.CompileResult._rebuild(context, *stored)

    def save_overload(self, signature: Any, result: Any) -> None:
        files = self._files_in(_cache_root())
        if files is None or result.library.has_dynamic_globals:
            return
        key = self._key(signature, result.codegen)
        with suppress(OSError):  # a full disk only costs the next run its time
            Path(files._cache_path).mkdir(exist_ok=True)
            files.save(key, (key, result._reduce()))

    def _load(self, root: Path | None, key: Any) -> Any:
        files = self._files_in(root)
        # A new index reuses the names of data files, which may still hold another signature.
        stored_key, stored = (files and files.load(key)) or (None, None)
        return stored if stored_key == key else None

    def _files_in(self, root: Path | None) -> "_CheckedFiles | None":
        source = Path(self._function.__code__.co_filename)
        if root is None or not source.is_file():  # as in a zipped package
            return None
        name = f"{self._function.__qualname__}-{sys.implementation.cache_tag}"
        return _CheckedFiles(str(root / cache_name(source)), name, source_stamp=None)

    @staticmethod
    def _key(signature: Any, generator: Any) -> Any:
        _, processor, features = generator.magic_tuple()
        return signature, processor, features


class _CheckedFiles(caching.IndexDataCacheFile):
    """The checksum follows the pickles, where Numba's own reading does not notice it.

    Catching errors would not do: garbled machine code loads without any, and then crashes or
    miscounts.
    """

    def _load_index(self) -> Any:
        return super()._load_index() if _passes_checksum(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _passes_checksum(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        content = io.BytesIO()
        yield content
        with super()._open_for_write(filepath) as file:
            file.write(content.getvalue())
            file.write(xxhash.xxh64_digest(content.getvalue()))


def _passes_checksum(file: str) -> bool:
    try:
        content = Path(file).read_bytes()
    except OSError:
        return False
    return xxhash.xxh64_digest(content[:-_CHECKSUM_BYTES]) == content[-_CHECKSUM_BYTES:]


@cache
def portable_processor() -> str:
    """LLVM's name for a wide family of processors that this one belongs to."""
    features = llvm.get_host_cpu_features()
    return "x86-64-v3" if all(map(features.get, _OF_X86_64_V3)) else "generic"


@cache
def cache_name(source: Path) -> str:
    """The folder of a file's kernels. It changes with that file, and with any that it imports."""
    found = {source}
    waiting = [source]
    while waiting:
        imported = _imported_by(waiting.pop()) - found
        found |= imported
        waiting += imported
    contents = sorted(map(_content_of, found))
    digest = hashlib.sha256(b"".join([*contents, (sys.platform + platform.machine()).encode()]))
    return f"{source.stem}-{digest.hexdigest()[:16]}"


@cache
def _content_of(source: Path) -> bytes:
    return source.read_bytes()


@cache
def _imported_by(source: Path) -> frozenset[Path]:
    """An import within a function does not count, since a kernel sees only the file's globals."""
    files = []
    for module, names in _IMPORT.findall(_content_of(source)):
        path = _PACKAGE.joinpath(*module.decode().split("."))
        if path.is_dir():
            files += [path / f"{name}.py" for name in re.findall(r"\w+", names.decode())]
        else:
            files.append(path.with_suffix(".py"))
    return frozenset(filter(Path.is_file, files))


@cache
def _cache_root() -> Path | None:
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    scratch = [os.environ.get(name, "").partition(",")[0] for name in _SCRATCH_VARIABLES]
    for base in filter(None, (chosen or "~/.cache", *scratch)):
        try:
            root = Path(base).expanduser() / "ditras-spark"
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
        except (OSError, RuntimeError):
            continue
        return root
    return None


def announce_empty_cache() -> None:
    """For Spark's driver, which does not see its workers compile."""
    root = _cache_root()
    of_core = map(cache_name, Path(__file__).parent.glob("*.py"))
    if not PACKED_CACHE.exists() and not any(root and (root / name).exists() for name in of_core):
        _announce_compiling(is_kept=root is not None)


def _announce_compiling(*, is_kept: bool) -> None:
    if _is_in_spark_task() or not _unsaid.acquire(blocking=False):
        return
    message = _COMPILING_ONCE if is_kept else _COMPILING_EVERY_TIME
    if log.handlers or log.isEnabledFor(logging.INFO):
        log.info(message, extra={"fields": {"event": "compiling"}})
    else:  # a notebook shows no log unless asked to
        print(message, file=sys.stderr, flush=True)


def _is_in_spark_task() -> bool:
    tasks = sys.modules.get("pyspark.taskcontext")
    return tasks is not None and tasks.TaskContext.get() is not None
