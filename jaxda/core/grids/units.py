"""Convert between units, as UDUNITS does, which is the authority that CF names."""

import re
from functools import lru_cache
from typing import Any, NamedTuple
from unicodedata import normalize

# Spellings that models and agencies use, and that UDUNITS lacks or takes for something else.
_SPELLINGS = {
    r"(deg(rees?)?|°|o)?[ _]?c(elsius)?": "degC",
    r"(deg(rees?)?|°|o)[ _]?f(ahrenheit)?": "degF",
    r"deg(rees?)?[ _]?(t|true)?|°": "degree",
    r"mb|hpa": "hPa",
    r"db": "dbar",
    r"gpm": "m",
    r"\(0 - 1\)|fraction": "1",
}
# Salinity is about 35 in all of these, although UDUNITS would scale some of them by 1000.
_SALINITY = r"psu|pss([- ]?78)?|ppt|1|1\.?0?e-0?3|0\.001"


class Conversion(NamedTuple):
    """A value becomes `scale * value + offset`, and a difference `scale * difference`."""

    scale: float = 1.0
    offset: float = 0.0


@lru_cache(maxsize=256)
def conversion(old: str, new: str) -> Conversion | None:
    """From one unit to another. It is None if either is unknown, or if they are unlike."""
    # This spells out signs such as that for degrees Celsius, and superscripts.
    old, new = (normalize("NFKC", unit).replace("\u2212", "-").strip() for unit in (old, new))
    if not old or not new:
        return None
    salty = [re.fullmatch(_SALINITY, unit, re.I) for unit in (old, new)]
    if old == new or all(salty):
        return Conversion()
    first, second = _parsed(old), _parsed(new)
    if first is None or second is None:
        return Conversion() if old.casefold() == new.casefold() else None
    # UDUNITS also converts a unit to its reciprocal, such as a period to a frequency.
    if not first.is_convertible(second) or first.is_time_reference():
        return None
    zero, one, far = (float(first.convert(x, second)) for x in (0.0, 1.0, 1e6))
    scale = float(f"{(far - zero) / 1e6:.14g}")
    return Conversion(scale, zero) if abs(one - zero - scale) <= 1e-9 * abs(scale) else None


def size_in(unit: str, base: str) -> float | None:
    """How many of `base` make one `unit`, if it measures the same."""
    found = conversion(unit, base)
    return None if found is None else found.scale


def _parsed(unit: str) -> Any:
    import cf_units  # only gridded files need it

    if re.fullmatch(r"psu|pss([- ]?78)?|ppt", unit, re.I):
        unit = "1e-3"
    unit = next((v for form, v in _SPELLINGS.items() if re.fullmatch(form, unit, re.I)), unit)
    for spelling in (unit, unit.lower()):
        try:
            with cf_units.suppress_errors():
                found = cf_units.Unit(spelling)
        except ValueError:
            continue
        return found if found.is_udunits() else None
    return None
