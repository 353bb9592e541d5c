"""Where compiled kernels are kept, and how they are loaded.

A compiled kernel is an object file that needs only the C library and Python's stable interface, so
it runs under any supported Python, NumPy and Numba. Its name holds a digest of all that it does
depend on: the kernels' source, the processor, the system and the types of the arguments. Code for
anything else is never found, wherever it came from.

Numba's own cache cannot do this. It needs the same Python, Numba and processor model, fails in a
zip, and keeps stale code when an inlined function in another file changes.
"""

from __future__ import annotations

import ctypes
import hashlib
import os
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

import llvmlite
from llvmlite import binding

from spark_ccl.kernels.compiler.cpu import TARGET, Target

Entry = Callable[[tuple[object, ...]], object]
"""A loaded kernel. It takes its arguments as one tuple."""

PRECOMPILED = "precompiled"
"""The folder of the kernels' package that a wheel's code is in."""
_PACKAGE = resources.files("spark_ccl.kernels")
_OPTIONS = ("NUMBA_BOUNDSCHECK", "NUMBA_OPT", "NUMBA_LOOP_VECTORIZE", "NUMBA_SLP_VECTORIZE")
"""Environment variables that change the code that Numba makes."""
_held: dict[str, bytes] = {}
"""Code by name, which this process has compiled or been sent."""
_new: list[str] = []
"""The names of the code that was compiled here since ``newly_compiled`` was last called."""


def _sources(folder: Traversable) -> Iterator[bytes]:
    for entry in sorted(folder.iterdir(), key=lambda each: each.name):
        if entry.name.endswith((".py", ".pyc")):
            yield entry.read_bytes()
        elif entry.name not in ("__pycache__", PRECOMPILED) and entry.is_dir():
            yield from _sources(entry)


def _source_digest() -> str:
    return hashlib.sha256(b"".join(_sources(_PACKAGE))).hexdigest()[:16]


_SOURCE = _source_digest()


def name_of(kernel: str, signature: str, target: Target) -> str:
    """The name of the object file, and of its entry function."""
    system = binding.get_process_triple().split("-")[0], sys.platform
    facts = _SOURCE, system, target, [os.environ.get(name) for name in _OPTIONS], signature
    return f"{kernel}-{target.name}-{hashlib.sha256(repr(facts).encode()).hexdigest()[:20]}"


def packed(object_file: bytes, needs: list[str]) -> bytes:
    """The stored form: the outside symbols that the code ``needs``, and then the object file.

    It is compressed with zlib, whose checksum also reveals a damaged file.
    """
    return zlib.compress(" ".join(needs).encode() + b"\n" + object_file)


def copies(name: str) -> Iterator[bytes]:
    """What this process, the wheel and the user's cache have under this name."""
    if name in _held:
        yield _held[name]
    with suppress(OSError, KeyError):
        yield (_PACKAGE / PRECOMPILED / name).read_bytes()
    if folder := _cache_folder():
        with suppress(OSError):
            yield (folder / name).read_bytes()


def load(name: str, code: bytes) -> Entry | None:
    """None if the code is damaged, or calls something that this process lacks."""
    try:
        needs, _, object_file = zlib.decompress(code).partition(b"\n")
    except zlib.error:
        return None
    engine = _engine()
    if not all(map(binding.address_of_symbol, needs.decode().split())):
        return None
    engine.add_object_file(binding.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    address = engine.get_function_address(name)
    return ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.py_object)(address) if address else None


def save(name: str, code: bytes) -> None:
    """Keep code that this process has compiled, unless the source has changed under it."""
    # After an edit or an upgrade, some of the modules in memory may be newer than the digest.
    with suppress(OSError):
        if _source_digest() == _SOURCE:
            keep({name: code})
            _new.append(name)


def keep(codes: dict[str, bytes]) -> None:
    """Store code in this process and the user's cache, as when another machine has sent it."""
    for name, code in codes.items():
        if _held.get(name) != code:
            _held[name] = code
            if folder := _cache_folder():
                # By renaming, so that another worker never reads half a file.
                with suppress(OSError):
                    with tempfile.NamedTemporaryFile(dir=folder, prefix=".", delete=False) as file:
                        file.write(code)
                    os.replace(file.name, folder / name)


def cached() -> dict[str, bytes]:
    """The code that this machine has beyond the wheel's, for any processor."""
    codes = {}
    if folder := _cache_folder():
        with suppress(OSError):
            codes = {file.name: file.read_bytes() for file in folder.glob("[!.]*")}
    codes |= _held
    # Building the wheel on this machine leaves a copy of all its code in the cache.
    return {name: codes[name] for name in codes if not (_PACKAGE / PRECOMPILED / name).is_file()}


def newly_compiled() -> dict[str, bytes]:
    """The code that this process has compiled since it was last asked."""
    names = [_new.pop() for _ in range(len(_new))]
    return {name: _held[name] for name in names}


def target_machine(processor: Target) -> binding.TargetMachine:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    target = binding.Target.from_triple(binding.get_process_triple())
    # LLVM's in-memory linker supports only these kinds of relocation.
    reloc = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    features = processor.features
    if "avx512vnni" in processor.enabled and binding.llvm_version_info >= (19,):
        features += ",+fast-dpwssd"  # Or LLVM splits that instruction into two.
    return target.create_target_machine(
        processor.name, features, opt=3, reloc=reloc, codemodel="jitdefault", jit=True
    )


@cache
def _engine() -> binding.ExecutionEngine:
    # Where executable memory is forbidden, linking would succeed and the first call would crash.
    binding.check_jit_execution()
    return binding.create_mcjit_compiler(binding.parse_assembly(""), target_machine(TARGET))


@cache
def _cache_folder() -> Path | None:
    """The first usable of NUMBA_CACHE_DIR, the user's cache and the temporary folder."""
    user = os.getuid() if hasattr(os, "getuid") else 0
    home = os.path.expanduser("~")  # Where there is none, this stays "~".
    parents = [
        os.environ.get("NUMBA_CACHE_DIR"),
        os.environ.get("XDG_CACHE_HOME") or (Path(home, ".cache") if os.path.isabs(home) else None),
        tempfile.gettempdir(),
    ]
    for parent in filter(None, parents):
        root = Path(parent, f"spark_ccl_kernels_{user}").absolute()
        # A folder for each compiler, so that an upgrade brings its better code.
        folder = root / f"{_SOURCE}-{llvmlite.__version__}"
        with suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so one that another user could have planted is not read.
            if root.lstat().st_uid == user:
                folder.mkdir(exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return folder
    return None
