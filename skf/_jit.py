"""How the library is compiled, and the arithmetic that lets its loops vectorise.

No arithmetic is reordered, so a vector lane and a scalar remainder round alike, and a result never
depends on where in memory, or in which call, it was computed.

`_nrt` and `_stack` use numba's private parts, hence the upper bound on its version.
benchmarks/skf_tricks.py shows what each trick here is worth.
"""

import math
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import cgutils, types
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Python allocates every array, so views need no reference counts (`_nrt`), which are atomic and
# would cost more than the arithmetic. A check for division by zero would stop vectorisation.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_SOURCES = zlib.crc32(b"".join(map(Path.read_bytes, sorted(Path(__file__).parent.glob("_*.py")))))


def compiled(function: Function) -> Function:
    """Compile an entry point: called from Python, cached on disk, free of the GIL."""
    # numba's cache misses a change to a callee in another file, but is named after the function.
    function.__qualname__ += f"_{_SOURCES:08x}"
    return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def callee(function: Function) -> Function:
    """Compile a function for the compiled code that calls it."""
    return cast(Function, cast(Any, register_jitable)(no_cfunc_wrapper=True, **_OPTIONS)(function))


def _stack(typing_context: Any, lengths: Any) -> Any:
    shape = [length.literal_value for length in lengths]
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(kind)(context, builder)
        context.populate_array(
            array,
            data=cast(Any, cgutils).alloca_once(builder, array.data.type.pointee, math.prod(shape)),
            shape=[cgutils.intp_t(length) for length in shape],
            strides=[cgutils.intp_t(stride) for stride in np.empty(shape).strides],
            itemsize=8,
            meminfo=None,
        )
        return array._getvalue()

    return kind(lengths), generate


# An empty array of constant shape on the stack, which the compiler can then keep in registers.
stack: Callable[[tuple[int, ...]], Floats] = cast(Any, intrinsic)(prefer_literal=True)(_stack)

# A loop over a multiple of this many values leaves none to scalar code, where a few cost as much as
# all the rest of a short loop.
LANES = 8

_LN2_HIGH = 0.693359375  # 355/512, so that its integer multiples are exact
_LN2_LOW = -2.1219444005469057e-4
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@callee
def log(x: float) -> float:
    """ln x for a positive, normal x. Unlike a call to libm, it vectorises."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    s = (mantissa - 1) / (mantissa + 1)
    series = 0.0
    for coefficient in _ATANH_SERIES:
        series = series * (s * s) + coefficient
    return float(np.int32(exponent) * math.log(2) + s * series)


@callee
def exp(x: float) -> float:
    """eˣ for x ≤ 0, and 0 where that is below 1e-304. Unlike a call to libm, it vectorises."""
    rounded = x / math.log(2) + _ROUNDER
    exponent = rounded - _ROUNDER
    rest = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * rest + coefficient
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return float(series * power) if x > -700 else 0.0


# The asymptotic series of (Γ(x + ¾) / Γ(x + ¼))² / x in 1 / (4x)², highest power first.
_GAMMA_SERIES = (-227803437 / 1024, 1268343 / 256, -21429 / 128, 153 / 16, -9 / 8, 1 / 2, 1.0)


@callee
def squared_gamma_ratio(a: float) -> float:
    """(Γ(a + ½) / Γ(a))² to 13 digits: the recurrence eight times, then an asymptotic series."""
    above = below = 1.0
    for i in range(8):
        above *= a + i
        below *= a + (i + 0.5)
    x = a + 7.75
    z = 1 / (16 * x * x)
    series = 0.0
    for coefficient in _GAMMA_SERIES:
        series = series * z + coefficient
    return x * series * (above / below) ** 2


@callee
def log_or_never(probability: float) -> float:
    return math.log(probability) if probability > 0 else -math.inf


@callee
def argmax(values: Floats, size: int) -> int:
    """The first of the greatest among the first `size`."""
    best, top = 0, -math.inf
    for i in range(size):
        if values[i] > top:
            best, top = i, values[i]
    return best


if cast(Any, numba.config).DISABLE_JIT:  # for a debugger: plain Python, which has no stack arrays
    stack, log, exp = np.empty, math.log, math.exp  # type: ignore[assignment]
    LANES = 1
