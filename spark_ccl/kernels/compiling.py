"""The decorators that kernels are written with.

Importing Numba and readying it takes longer than most small fits, in every Spark worker. So nothing
here touches it until a kernel is called for which ``machine_code`` has no code. Kernels take
``intrinsic``, ``overload``, ``types``, ``cgutils`` and ``Vector`` from here for the same reason.
"""

from __future__ import annotations

import inspect
import threading
from collections.abc import Callable, Iterator
from functools import cached_property, update_wrapper
from importlib import import_module
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from spark_ccl.kernels import cpu, machine_code

F = TypeVar("F", bound=Callable[..., Any])
Signature = tuple[Any, ...]

# Kernels allocate nothing, so they run without reference counts (_nrt), which are atomic
# operations in the inner loops. Their callers pass scratch arrays in.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
INLINE: dict[str, Any] = {**OPTIONS, "forceinline": True}
# Reassociation lets float64 sums vectorise. No other fast-math flag is set anywhere: a fused
# multiply-add would give a unit row a non-zero distance to itself.
SUMMING: dict[str, Any] = {**OPTIONS, "fastmath": {"reassoc"}}
index: Callable[[Any], int] = np.int64  # type: ignore[assignment]
"""Widens an argument, so that a function is not compiled again for each type of integer."""

kernels: list[Kernel] = []
"""Those that are meant to be called from Python."""
loaded: list[Loaded] = []
"""What has been called in this process, which is how a wheel's build learns what to compile."""
_overloads: list[Callable[[], Any]] = []
_lock = threading.RLock()
_SCALARS: dict[type, type] = {np.float64: float, np.int64: int, np.bool_: bool}


class _Module:
    """A module that is imported when it is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Tools that search every module must not set off the import.
            raise AttributeError(name)
        return getattr(import_module(self._name), name)


types: Any = _Module("numba.core.types")
cgutils: Any = _Module("numba.core.cgutils")
_numba: Any = _Module("numba")
_extending: Any = _Module("numba.extending")
_codegen: Any = _Module("spark_ccl.kernels.codegen")


def kernel(function: F, options: dict[str, Any] = OPTIONS) -> F:
    """A function that Python calls, with arrays, numbers and tuples of them."""
    kernels.append(Kernel(function, options))
    return cast(F, kernels[-1])


def reordering(function: F) -> F:
    """A kernel whose sums may be taken in any order."""
    return kernel(function, SUMMING)


def with_dot_products(function: F) -> F:
    """A kernel that may use VNNI or sdot. Any other has the same code with those as without."""
    kernels.append(Kernel(function, OPTIONS, dot_products=True))
    return cast(F, kernels[-1])


def routine(function: F) -> F:
    """A function that only kernels call."""
    return cast(F, Kernel(function, OPTIONS))


def inline(function: F) -> F:
    """A function that is compiled into each kernel that calls it."""
    return cast(F, Kernel(function, INLINE))


def intrinsic(definition: Callable[..., Any]) -> Any:
    """``numba.extending.intrinsic``, put off until a kernel is compiled."""
    return _Intrinsic(definition)


def overload(function: Callable[..., Any], **options: Any) -> Callable[[Any], None]:
    """``numba.extending.overload``, put off until a kernel is compiled."""
    return lambda choose: _overloads.append(
        lambda: _extending.overload(function, **options)(choose)
    )


class Vector:
    """The type of ``count`` floats in registers. Like Numba's types, a call makes a signature."""

    def __init__(self, count: int, bits: int = 32) -> None:
        self.count, self.bits = count, bits

    def __call__(self, *arguments: Any) -> Any:
        return _codegen.VectorType(self.count, self.bits)(*arguments)


class _Intrinsic:
    def __init__(self, definition: Callable[..., Any]) -> None:
        self._definition = definition

    @cached_property
    def _numba_type_(self) -> Any:
        self._made = _extending.intrinsic(self._definition)  # Numba refers to it only weakly.
        return _codegen.function_type(self._made)


class Kernel:
    """Loads or compiles a function for each set of argument types that it is called with."""

    def __init__(self, function: Any, options: dict[str, Any], dot_products: bool = False) -> None:
        update_wrapper(self, function)
        self._function, self._options, self._dot_products = function, options, dot_products
        self._count = function.__code__.co_argcount
        self._entries: dict[Signature, machine_code.Entry] = {}
        package, _, module = function.__module__.rpartition(".")
        self.name = f"{module}.{function.__name__}"
        # The source's digest covers neither other packages nor the values that a closure holds.
        self._storable = package == __package__ and function.__qualname__ == function.__name__

    def __call__(self, *args: Any, **named: Any) -> Any:
        if named or len(args) != self._count:
            bound = inspect.signature(self._function).bind(*args, **named)
            bound.apply_defaults()
            args = bound.args
        signature = signature_of(args)
        result = (self._entries.get(signature) or self.entry(signature))(args)
        if result is args:
            raise RuntimeError(f"The kernel {self.name} raised an exception.")
        return result

    def __reduce__(self) -> str:
        return self._function.__qualname__

    def target_on(self, processor: cpu.Target) -> cpu.Target:
        """What its code is made for, on such a processor."""
        return processor if self._dot_products else processor.without_dot_products

    def entry(self, signature: Signature) -> machine_code.Entry:
        """Load the code for these types, after compiling it if there is none that loads."""
        with _lock:
            if signature in self._entries:
                return self._entries[signature]
            name = machine_code.name_of(self.name, _spelled(signature), self.target_on(cpu.TARGET))
            name += "" if self._storable else f"-{len(loaded)}"
            for code in self._candidates(signature, name):
                if entry := machine_code.load(name, code):
                    self._entries[signature] = entry
                    loaded.append(Loaded(self, signature, name, code))
                    return entry
        raise RuntimeError(f"The kernel {self.name} calls a function that this process lacks.")

    def _candidates(self, signature: Signature, name: str) -> Iterator[bytes]:
        yield from machine_code.copies(name)
        if _numba.config.DISABLE_JIT:
            raise RuntimeError(
                f"The kernel {self.name} must be compiled, since it cannot run as Python, but "
                "NUMBA_DISABLE_JIT is set. Unset it, or install spark_ccl from a wheel, which "
                "holds the kernels' machine code."
            )
        while _overloads:
            _overloads.pop()()
        code = _codegen.compiled(self._jitted, signature, name, self.target_on(cpu.TARGET))
        if self._storable:
            machine_code.save(name, code)
        yield code

    @cached_property
    def _jitted(self) -> Any:
        bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
        return _numba.njit(**self._options, **bare)(self._function)

    @property
    def _numba_type_(self) -> Any:
        """What Numba asks of a value that another kernel calls."""
        return _numba.typeof(self._jitted)


class Loaded(NamedTuple):
    kernel: Kernel
    signature: Signature
    name: str
    code: bytes


def signature_of(values: tuple[Any, ...]) -> Signature:
    """For each value: a scalar's class, an array's four traits, or a tuple's class and items."""
    kinds: list[Any] = []
    for value in values:
        if isinstance(value, np.ndarray):
            flags = value.flags
            kinds.append((value.dtype, value.ndim, flags.c_contiguous, flags.writeable))
        elif isinstance(value, tuple):
            kinds.append((type(value), signature_of(value)))
        else:
            kinds.append(_SCALARS.get(type(value)) or type(value))
    return tuple(kinds)


def _spelled(kind: Any) -> str:
    """A signature in words that are the same under every version of NumPy."""
    if isinstance(kind, tuple):
        return f"({' '.join(map(_spelled, kind))})"
    if isinstance(kind, type):
        return f"{kind.__module__}.{kind.__qualname__}"
    return kind.str if isinstance(kind, np.dtype) else str(kind)
