"""The decorators that compile the library with numba, and mathematical functions that vectorise.

The compiler may not reorder arithmetic, so vector and scalar instructions round alike. A result
therefore never depends on where in memory, or in which call, it was computed.

`_nrt` and `_stack` use numba's private interfaces, which is why its version has an upper bound.
benchmarks/skf_tricks.py measures what each optimisation here is worth.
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
# would cost more than the arithmetic. NumPy's error model omits the check for division by zero,
# which would stop vectorisation.
_OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy"}
_PRIVATE_MODULES = sorted(Path(__file__).parent.glob("_*.py"))
_SOURCE_CHECKSUM = zlib.crc32(b"".join(path.read_bytes() for path in _PRIVATE_MODULES))


def compiled(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk, and releases the GIL."""
    # numba's cache does not notice a change to a callee in another file. The cache's files are
    # named after the function, so a checksum in that name invalidates them.
    function.__qualname__ += f"_{_SOURCE_CHECKSUM:08x}"
    return cast(Function, numba.njit(cache=True, nogil=True, **_OPTIONS)(function))


def callee(function: Function) -> Function:
    """Compile a function when compiled code calls it. Called from Python, it is not compiled."""
    return cast(Function, cast(Any, register_jitable)(no_cfunc_wrapper=True, **_OPTIONS)(function))


def _stack(typing_context: Any, lengths: Any) -> Any:
    """Return the signature and the code generator of `stack`, as numba's `intrinsic` expects."""
    shape = [length.literal_value for length in lengths]
    array_type = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(array_type)(context, builder)
        context.populate_array(
            array,
            data=cast(Any, cgutils).alloca_once(builder, array.data.type.pointee, math.prod(shape)),
            shape=[cgutils.intp_t(length) for length in shape],
            strides=[cgutils.intp_t(stride) for stride in np.empty(shape).strides],
            itemsize=8,
            meminfo=None,
        )
        return array._getvalue()

    return array_type(lengths), generate


# `stack(shape)` allocates an uninitialised array of constant shape on the call stack, so that the
# compiler can keep it in registers.
stack: Callable[[tuple[int, ...]], Floats] = cast(Any, intrinsic)(prefer_literal=True)(_stack)

_LN2_HIGH = 0.693359375  # This is 355/512, so its integer multiples are exact.
_LN2_LOW = -2.1219444005469057e-4
_SQRT_HALF_BITS = 0x3FE6A09E667F3BCD
_ROUNDER = 1.5 * 2.0**52  # Adding this leaves the nearest integer in the low bits.
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))


@callee
def log(x: float) -> float:
    """Return ln x for a positive x that is not subnormal. Unlike libm's, this vectorises."""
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
    """Return eˣ for x ≤ 0, or 0 if that is below 1e-304. Unlike libm's, this vectorises."""
    rounded = x / math.log(2) + _ROUNDER
    exponent = rounded - _ROUNDER
    remainder = x - exponent * _LN2_HIGH - exponent * _LN2_LOW
    series = 0.0
    for coefficient in _EXP_SERIES:
        series = series * remainder + coefficient
    power = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
    return float(series * power) if x > -700 else 0.0


# This is the asymptotic series of (Γ(x + ¾) / Γ(x + ¼))² / x in 1 / (4x)², highest power first.
_GAMMA_SERIES = (-227803437 / 1024, 1268343 / 256, -21429 / 128, 153 / 16, -9 / 8, 1 / 2, 1.0)


@callee
def squared_gamma_ratio(a: float) -> float:
    """Return (Γ(a + ½) / Γ(a))² to 13 digits.

    Eight steps of the recurrence Γ(a + 1) = a Γ(a) make a large enough for the asymptotic series.
    """
    numerator = denominator = 1.0
    for i in range(8):
        numerator *= a + i
        denominator *= a + (i + 0.5)
    x = a + 7.75
    z = 1 / (16 * x * x)
    series = 0.0
    for coefficient in _GAMMA_SERIES:
        series = series * z + coefficient
    return x * series * (numerator / denominator) ** 2


@callee
def log_probability(probability: float) -> float:
    """Return the log of a probability, which is −∞ for 0."""
    return math.log(probability) if probability > 0 else -math.inf


@callee
def argmax(values: Floats, size: int) -> int:
    """Return the index of the first maximum of `values[:size]`."""
    best, maximum = 0, -math.inf
    for i in range(size):
        if values[i] > maximum:
            best, maximum = i, values[i]
    return best


# With NUMBA_DISABLE_JIT=1 the library runs as plain Python, which has no stack arrays.
if cast(Any, numba.config).DISABLE_JIT:
    stack, log, exp = np.empty, math.log, math.exp  # type: ignore[assignment]
