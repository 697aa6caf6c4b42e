"""Elementary functions in plain arithmetic, which a CPU can vectorise, unlike calls of libm.

Each is within 4 ulp in float32 and float64, and treats infinities and NaN as the built-in does.
The circular functions and `power` have a limited range, beyond which `fast_math` calls the
built-in. The series are Chebyshev fits, highest power first.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class _Constants(NamedTuple):
    largest_angle: float
    largest_exponent: float
    pi: tuple[float, ...]  # in parts so short that a multiple of each is exact (Cody & Waite)
    ln2: tuple[float, float]  # likewise
    sin: tuple[float, ...]  # (sin(r)/r - 1)/r² in r², for |r| ≤ π/2
    exp: tuple[float, ...]  # (exp(r) - 1 - r)/r² in r, for |r| ≤ ln(2)/2
    log: tuple[float, ...]  # (2 atanh(s)/s - 2)/s² in s², for |s| ≤ 3 - 2√2


_CONSTANTS = {
    "float32": _Constants(
        largest_angle=6000,
        largest_exponent=32,
        pi=(3.1416015625, -8.907169103622437e-06, -1.7412276065442711e-09, 1.2446744343793227e-13),
        ln2=(0.693115234375, 3.1946184945309415e-05),
        sin=(2.6345196812009277e-06, -0.00019822666349960692, 0.008333241592520583,
             -0.1666666595822632),
        exp=(0.0013926183587713494, 0.008363179052722578, 0.041666554617204574,
             0.16666576989698775, 0.5),
        log=(0.23330581938241893, 0.2855081659971155, 0.40000121876972, 0.6666666655445165),
    ),
    "float64": _Constants(
        largest_angle=1e7,
        largest_exponent=32,
        pi=(3.141592651605606, 1.9841871617964912e-09, -2.4354103561755643e-18,
            5.807711947958721e-28),
        ln2=(0.6931471805592082, 7.371002565167799e-13),
        sin=(2.7312869702054162e-15, -7.64395762890072e-13, 1.6058976915293983e-10,
             -2.5052107610864233e-08, 2.7557319219115034e-06, -0.00019841269841254795,
             0.008333333333333316, -0.16666666666666666),
        exp=(2.510038549551032e-08, 2.7620088445409746e-07, 2.7557268459997064e-06,
             2.4801521295954376e-05, 0.00019841269863053618, 0.0013888888917213717,
             0.008333333333330062, 0.04166666666662413, 0.16666666666666669, 0.5000000000000001),
        log=(0.13086767009948175, 0.13268759668560612, 0.15386240205813478, 0.18181795630884753,
             0.2222222239180047, 0.2857142857080323, 0.4000000000000088, 0.6666666666666666),
    ),
}  # fmt: skip


def angle_too_large(x: Array) -> Array:
    return (abs(x) > _constants(x).largest_angle) & (abs(x) < jnp.inf)


def exponent_too_large(x: Array, y: Array) -> Array:
    return abs(y) > _constants(y).largest_exponent


def sin(x: Array) -> Array:
    turns = _nearest(x * (1 / math.pi))
    # The reduction would turn -0 into 0.
    return jnp.where(x == 0, x, _sine_after(turns, _less_multiple_of_pi(x, turns)))


def cos(x: Array) -> Array:
    turns = _nearest(x * (1 / math.pi) + 0.5)
    return _sine_after(turns, _less_multiple_of_pi(x, turns - 0.5))


def tan(x: Array) -> Array:
    return sin(x) / cos(x)


def log(x: Array) -> Array:
    exponent, f = _split_exponent(x)
    high, low = _constants(x).ln2
    s = f / (2 + f)
    # log(1 + f) = 2 atanh(s), and 2s = f - sf keeps the leading term exact.
    small = s * (s * s * _series(_constants(x).log, s * s) - f) + exponent * low
    return _with_limits_of_log(x, exponent * high + (f + small))


def log1p(x: Array) -> Array:
    # The select keeps XLA from simplifying (1 + x) - 1.
    rounded = jnp.where(x == -1, 0, 1 + x)
    corrected = log(rounded) + jnp.where(abs(x) < 1, (x - (rounded - 1)) / rounded, 0)
    return jnp.where(x == 0, x, corrected)


def power(x: Array, y: Array) -> Array:
    """Compute exp(y log |x|), with the logarithm and the product in extra precision."""
    log_high, log_low = _extended_log(abs(x))
    y_high = _leading_half(y)
    product = y_high * _with_limits_of_log(abs(x), log_high)
    correction = (y - y_high) * log_high + y * log_low
    size = _exp_of_sum(product, correction)
    whole = jnp.floor(y) == y
    odd = whole & ~_is_even(y)
    signed = jnp.where(odd & jnp.signbit(x), -size, size)
    signed = jnp.where(~whole & (x < 0) & (x > -jnp.inf), jnp.nan, signed)
    return jnp.where((y == 0) | (x == 1), 1, signed)


def _constants(x: Array) -> _Constants:
    return _CONSTANTS[x.dtype.name]


def _nearest(x: Array) -> Array:
    return lax.round(x, lax.RoundingMethod.TO_NEAREST_EVEN)


def _is_even(whole: Array) -> Array:
    return jnp.floor(whole * 0.5) == whole * 0.5


def _series(coefficients: tuple[float, ...], x: Array) -> Array:
    """Evaluate a polynomial by Estrin's scheme, whose steps need not wait for one another."""
    terms: list[Any] = list(coefficients[::-1])
    while len(terms) > 1:
        pairs = [low + high * x for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, x = pairs + terms[2 * len(pairs) :], x * x
    return terms[0]


def _less_multiple_of_pi(x: Array, multiple: Array) -> Array:
    for part in _constants(x).pi:
        x = x - multiple * part
    return x


def _sine_after(turns: Array, r: Array) -> Array:
    """Compute sin(turns × π + r)."""
    sine = r + r * (r * r) * _series(_constants(r).sin, r * r)
    # Rounding could pass 1, where arccos or sqrt(1 - x²) would fail. NaN passes through.
    sine = jnp.where(sine > 1, 1, sine)
    sine = jnp.where(sine < -1, -1, sine)
    return jnp.where(_is_even(turns), sine, -sine)


def _exp_of_sum(x: Array, correction: Array) -> Array:
    """Compute exp(x + correction) as 2ᵏ exp(r), for a correction far below 1."""
    info, (high, low) = jnp.finfo(x.dtype), _constants(x).ln2
    limit = 1.5 * info.maxexp * math.log(2)  # past overflow and underflow alike
    x = jnp.where(x > limit, limit, x)
    x = jnp.where(x < -limit, -limit, x)
    k = _nearest(x * (1 / math.log(2)))
    r = ((x - k * high) - k * low) + correction
    near_one = 1 + (r + r * r * _series(_constants(x).exp, r))
    # Two factors, because 2ᵏ alone could overflow where the result does not.
    half = jnp.floor(k * 0.5)
    return near_one * _two_to_the(half) * _two_to_the(k - half)


def _bits(x: Array | np.floating) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))


def _two_to_the(k: Array) -> Array:
    # Adding 2 to the mantissa's width leaves the biased exponent in the lowest bits.
    info = jnp.finfo(k.dtype)
    biased = _bits(k + (2.0**info.nmant + info.maxexp - 1))
    return lax.bitcast_convert_type(biased << info.nmant, k.dtype)


def _split_exponent(x: Array) -> tuple[Array, Array]:
    """Write a positive x as 2ᵉ (1 + f) with 1 + f between √½ and √2, and return e and f."""
    info, kind = jnp.finfo(x.dtype), x.dtype.type
    least = _bits(kind(math.sqrt(0.5)))
    shifted = _bits(x) + (_bits(kind(1)) - least)
    mantissa = lax.bitcast_convert_type((shifted & (2**info.nmant - 1)) + least, x.dtype)
    # The inverse of `_two_to_the`: AVX2 cannot convert 64-bit integers to floats.
    biased = lax.bitcast_convert_type(shifted >> info.nmant | _bits(kind(2**info.nmant)), x.dtype)
    return biased - (2.0**info.nmant + info.maxexp - 1), mantissa - 1


def _with_limits_of_log(x: Array, logarithm: Array) -> Array:
    logarithm = jnp.where(x < jnp.inf, logarithm, x)
    return jnp.where(x == 0, -jnp.inf, jnp.where(x < 0, jnp.nan, logarithm))


def _leading_half(x: Array) -> Array:
    """Drop so many digits that the product of two such numbers is exact."""
    dropped = jnp.finfo(x.dtype).nmant // 2 + 1
    return lax.bitcast_convert_type(_bits(x) >> dropped << dropped, x.dtype)


def _extended_log(x: Array) -> tuple[Array, Array]:
    """Return log x as a short leading part and the remainder."""
    exponent, f = _split_exponent(x)
    high, low = _constants(x).ln2
    inverse = 1 / (2 + f)
    s = f * inverse
    s_high, f_high = _leading_half(s), _leading_half(f)
    s_low = (((f - 2 * s_high) - s_high * f_high) - s_high * (f - f_high)) * inverse
    rest = 2 * s_low + s * (s * s) * _series(_constants(x).log, s * s) + exponent * low
    leading = _leading_half(exponent * high + 2 * s_high + rest)
    return leading, ((exponent * high - leading) + 2 * s_high) + rest
