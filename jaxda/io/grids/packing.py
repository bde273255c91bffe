"""How a netCDF variable stores its values: a scale, an offset, codes for missing and a range."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import netCDF4
import numpy as np

SCALING = "scale_factor", "add_offset"
VALID_RANGE = "valid_range", "valid_min", "valid_max"
# A valid range that spans this share of its type describes the storage, and not the quantity.
_WHOLE_TYPE = 0.9


@dataclass(frozen=True)
class Packing:
    """A value is `offset + scale * stored`.

    Attributes:
        kind: the type that the stored bits stand for, which `_Unsigned` may make unsigned.
        codes: the stored values that mean missing.
        valid: the least and the greatest stored value that is not missing.
        limits: the least and the greatest value that the quantity may take. They are infinite if
            the file declares no range, or only the range of its type.
    """

    kind: np.dtype
    scale: Any
    offset: Any
    codes: tuple[float, ...]
    valid: tuple[float, float]
    limits: tuple[float, float]

    @staticmethod
    def of(dtype: Any, attributes: Mapping[Any, Any]) -> "Packing":
        dtype = kind = np.dtype(dtype).newbyteorder("=")
        if dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            kind = np.dtype(f"u{dtype.itemsize}")
        scale = np.ravel(attributes.get("scale_factor", np.float32(1)))[0]
        offset = np.ravel(attributes.get("add_offset", np.float32(0)))[0]

        def stored(number: Any) -> float:
            if kind.kind == "f":
                with np.errstate(over="ignore"):
                    return float(kind.type(number))
            # An unsigned variable's attributes are stored with a sign, as its values are.
            return float(number) + 256**kind.itemsize * bool(kind != dtype and number < 0)

        fill = attributes.get("_FillValue")
        if fill is None and kind == dtype:
            fill = netCDF4.default_fillvals.get(dtype.str[1:])
        codes = [*_numbers(fill), *_numbers(attributes.get("missing_value"))]
        whole = (-np.inf, np.inf) if kind.kind == "f" else (np.iinfo(kind).min, np.iinfo(kind).max)

        declared = _declared_range(attributes)
        ends = [sign * np.inf if end is None else stored(end) for sign, end in declared]
        low, high = np.clip(ends, float(whole[0]), float(whole[1]))
        is_whole = kind.kind != "f" and high - low >= _WHOLE_TYPE * (whole[1] - whole[0])
        limits = sorted(float(offset) + float(scale) * end for end in ends)
        given = [end for _, end in declared if end is not None]
        is_real = kind.kind != "f" and any(end.dtype.kind == "f" for end in given)
        if is_real and not (is_whole and len(given) == 2 and [low, high] == ends):
            # Packing tools often leave the range as it was, in real numbers and unpacked.
            limits = [sign * np.inf if end is None else float(end) for sign, end in declared]
            ends = sorted((end - float(offset)) / float(scale) for end in limits)
            low, high = np.clip(np.rint(ends), float(whole[0]), float(whole[1]))
        elif is_whole:
            limits = [-np.inf, np.inf]
        valid, limits = (float(low), float(high)), (limits[0], limits[1])
        return Packing(kind, scale, offset, tuple(map(stored, codes)), valid, limits)

    def decoded(self, raw: np.ndarray, dtype: Any) -> np.ndarray:
        """The values that these stored ones stand for, with NaN for the missing."""
        raw = np.asarray(raw).astype(self.kind, copy=False)
        missing = np.isin(raw, self.codes) | (raw < self.valid[0]) | (raw > self.valid[1])
        if self.scale != 1 or self.offset != 0:
            raw = raw.astype(np.float64) * float(self.scale) + float(self.offset)
        return np.where(missing, np.nan, raw).astype(dtype, copy=False)

    def encoded(self, values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray:
        """The nearest stored values that are not missing, nor rounded out of the bounds."""
        places = self._places(values) if self.scale != 1 or self.offset != 0 else values
        if self.kind.kind == "f":
            return places.astype(self.kind).clip(*self.valid)
        bounds = max(bounds[0], self.limits[0]), min(bounds[1], self.limits[1])
        least, most = np.sort(self._places(np.array(bounds)))
        (low, high), within = self._usable, (values >= bounds[0]) & (values <= bounds[1])
        low = np.where(within, max(low, np.ceil(least)), low)
        high = np.where(within, min(high, np.floor(most)), high)
        places = np.nan_to_num(places.astype(np.float64)).clip(low, high)
        whole = np.rint(places)
        # A code may lie in the midst of the range, where the nearer of its neighbours stands in.
        away = np.where((whole == low) | ((places >= whole) & (whole < high)), 1, -1)
        while (taken := np.isin(whole, self.codes)).any():
            whole = whole + away * taken
        return whole.astype(self.kind)

    def with_room(self, least: float, most: float) -> "Packing":
        """This packing if it holds these values, or else one that does.

        Packing is often chosen to span the old values exactly, so an analysis outgrows it.
        """
        if self._holds(least, most):
            return self
        (low, high), real = self._usable, np.result_type(self.scale, self.offset, np.float32).type
        scale = max(abs(float(self.scale)), (most - least) / (high - low - 2))
        while True:
            offset = (least + most) / 2 - scale * (low + high) / 2
            wider = replace(self, scale=real(scale), offset=real(offset))
            if wider._holds(least, most):
                return wider
            scale *= 1.02  # in float32, the offset may round by many steps

    def _holds(self, least: float, most: float) -> bool:
        if self.kind.kind == "f" or np.isnan(least):
            return True
        ends, (low, high) = np.rint(self._places(np.array([least, most]))), self._usable
        return bool(low <= ends.min() and ends.max() <= high)

    @property
    def _usable(self) -> tuple[float, float]:
        low, high = self.valid
        while low in self.codes:
            low += 1
        while high in self.codes:
            high -= 1
        return low, high

    def _places(self, values: np.ndarray) -> np.ndarray:
        return (values.astype(np.float64) - float(self.offset)) / float(self.scale)


def _numbers(attribute: Any) -> list[Any]:
    values = np.ravel([] if attribute is None else attribute)
    return list(values) if values.dtype.kind in "iuf" else []


def _declared_range(attributes: Mapping[Any, Any]) -> list[tuple[int, Any]]:
    """The lower and the upper end, each with its side. An end that is not declared is None."""
    ends = _numbers(attributes.get("valid_range"))
    if len(ends) != 2:
        ends = [next(iter(_numbers(attributes.get(key))), None) for key in VALID_RANGE[1:]]
    return list(zip((-1, 1), ends, strict=True))
