"""How kernels are compiled. A kernel is defined after all that it uses."""

import hashlib
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cached_property
from types import FunctionType, ModuleType
from typing import Annotated, Any, TypeVar, cast, get_args, get_origin

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from chipwatch.numerics.cache import KernelCache

Floats = NDArray[np.float64]
# What Python passes to a kernel: contiguous arrays of one, two and three axes.
Vector = Annotated[Floats, numba.float64[::1]]
Matrix = Annotated[Floats, numba.float64[:, ::1]]
Stack = Annotated[Floats, numba.float64[:, :, ::1]]
Flags = Annotated[NDArray[np.bool_], numba.boolean[::1]]
ComplexVector = Annotated[NDArray[np.complex128], numba.complex128[::1]]
F = TypeVar("F", bound=Callable[..., Any])
_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}
_REORDERED = {"contract", "reassoc", "nsz"}


def _used_by(function: Callable[..., Any]) -> list[Any]:
    """The globals that a function names, and what it takes from our thresholds."""
    names, scopes = function.__code__.co_names, [function.__globals__]
    scopes += [vars(each) for each in map(function.__globals__.get, names) if is_dataclass(each)]
    return [_compiled(scope[name]) for scope in scopes for name in names if name in scope]


def _compiled(value: Any) -> Any:
    return getattr(value, "compiled", value) if isinstance(value, FunctionType) else value


def _described(value: Any) -> Any:
    if isinstance(value, Kernel):
        return value.py_func.__qualname__
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, type) and hasattr(value, "_fields"):
        return value, value._fields, list(map(_described, value.__annotations__.values()))
    return value if isinstance(value, int | float | tuple | slice) else None


def fingerprint(function: Callable[..., Any]) -> str:
    """Of a function's code, and of the kernels, constants and named tuples that it uses."""
    code = function.__code__
    used = list(map(_described, (*code.co_consts, *_used_by(function), *function.__annotations__.values())))
    return hashlib.sha256(repr((code.co_code, code.co_names, used)).encode()).hexdigest()[:12]


def _numba_type(annotation: Any) -> Any:
    """A named tuple is told its type, since working that out costs numba 4 µs or more in every call."""
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if hasattr(annotation, "_fields"):
        fields = list(map(_numba_type, annotation.__annotations__.values()))
        tuples: Any = numba.types.BaseTuple
        annotation._numba_type_ = tuples.from_types(fields, annotation)
        return annotation._numba_type_
    return _SCALARS[annotation]


class Kernel(CPUDispatcher):
    _cache: Any
    signature: tuple[Any, ...]

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        scope = dict(function.__globals__)
        for name in scope.keys() & function.__code__.co_names:
            scope[name] = _compiled(value := scope[name])
            if is_dataclass(value):  # numba takes a module's attributes for constants
                scope[name] = ModuleType(name)
                vars(scope[name]).update(vars(value))
        named = FunctionType(function.__code__, scope)
        self.callees = [each for each in _used_by(function) if isinstance(each, Kernel)]
        # Counting references is slow to compile and to run, and needed only where arrays are made.
        makes_arrays = not {"np", "copy"}.isdisjoint(function.__code__.co_names)
        options["_nrt"] = makes_arrays or any(each.targetoptions["_nrt"] for each in self.callees)
        flags = "".join(f"{bool(option):d}" for option in options.values())
        named.__qualname__ = f"{function.__qualname__}_{flags}{fingerprint(function)}"
        options |= {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
        super().__init__(named, targetoptions=options)
        self.name = f"{function.__module__}.{named.__qualname__}"

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba would compile it once more for every constant that another kernel passes."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)

    @cached_property
    def parts(self) -> frozenset["Kernel"]:
        """Itself, and all that it calls."""
        return frozenset([self]).union(*(each.parts for each in self.callees))

    @property
    def is_compiled(self) -> bool:
        """In this process or, for the cache, in any."""
        return self.signature in self.overloads or self._cache.holds(self.signature, self.targetctx)


KERNELS: list[Kernel] = []  # that Python calls, as far as they have been imported


def lazy_kernel(function: F) -> F:
    """A `kernel` that no session needs, and that is compiled when it is first called."""
    compiled = Kernel(function)
    compiled._cache = KernelCache(compiled.name)
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Called from Python, and compiled beforehand for the types that it is annotated with."""
    compiled: Any = lazy_kernel(function)
    arguments = function.__code__.co_varnames[: function.__code__.co_argcount]
    compiled.signature = tuple(_numba_type(function.__annotations__[name]) for name in arguments)
    KERNELS.append(compiled)
    return cast(F, compiled)


def inner(function: F) -> F:
    """Compiled only into the kernels that call it. Python gets the function itself.

    A caller holds its own copy of a callee, optimised once more, and which of the two runs depends on whether
    they came from the cache. Where sums may be reordered, the two round differently. So such code is always
    inlined, all the way into a kernel that only Python calls.
    """
    inline = any(each.targetoptions.get("forceinline") for each in _used_by(function) if type(each) is Kernel)
    vars(function)["compiled"] = Kernel(function, no_cpython_wrapper=True, forceinline=inline)
    return function


def vector_inner(function: F) -> F:
    """As `inner`, but sums may be reordered to fill the vector lanes.

    Never for a loop over the samples of a block: its rounding would depend on the block's size.
    """
    vars(function)["compiled"] = Kernel(
        function, no_cpython_wrapper=True, forceinline=True, fastmath=_REORDERED
    )
    return function
