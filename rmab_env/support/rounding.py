"""An estimate is shown to the second digit of its margin, since later digits are noise."""

import math

_EXACT = 1e-9  # a margin below this share of its value is only rounding error
_MOST_PLACES = 8  # on either side of the point; beyond them a number gets an exponent


def last_place(margin: float) -> int:
    """The decimal place of a positive margin's second digit, as `round` counts them."""
    return 1 - int(f"{margin:.1e}".partition("e")[2])


def rounded(value: float, margin: float, exact: str = ".6g") -> str:
    """The value to its margin. If that is zero or unknown, it has the format `exact`."""
    if not 0 < margin < math.inf or not math.isfinite(value):
        return format(value, f"z{exact}").removesuffix(".")
    value = round(value, place := last_place(margin))
    if abs(place) <= _MOST_PLACES or not value:
        return f"{value:z.{place if 0 < place <= _MOST_PLACES else 0}f}"
    return f"{value:.{place + math.floor(math.log10(abs(value)))}e}"


def true_margin(value: float, margin: float, is_percent: bool) -> float:
    """The margin, or zero if it is only rounding error."""
    return 0.0 if margin <= _EXACT * (100 if is_percent else abs(value)) else margin


def with_margin(value: float, margin: float, exact: str = ".6g", unit: str = "") -> str:
    """Such as "6680 ± 18", or the value alone if its margin is zero or unknown."""
    margin = true_margin(value, margin, unit == "%")
    text = rounded(value, margin, exact) + unit
    return f"{text} ± {rounded(margin, margin)}{unit}" if margin > 0 else text
