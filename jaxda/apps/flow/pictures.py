"""Read pictures as grey images, at the depth that they have."""

import re
import struct
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image, ImageOps, ImageSequence, UnidentifiedImageError

from jaxda.apps.flow.image_sequence import Frames, check_file, in_order, size_of, stack_images
from jaxda.errors import InputError

# Raster formats only: Pillow would hand some others to an outside program.
_FORMATS = ("PNG", "TIFF", "JPEG", "BMP", "GIF", "PPM", "WEBP", "JPEG2000")
_LUMA = np.array([0.299, 0.587, 0.114])
_SUBFILE, _BITS, _DESCRIPTION, _SAMPLE_FORMAT, _NO_DATA = 254, 258, 270, 339, 42113  # TIFF tags
_DAMAGE = OSError, ValueError, SyntaxError, EOFError, TypeError, IndexError, KeyError, struct.error


def read_pictures(paths: Sequence[Path], keep_order: bool = False) -> Frames:
    """Every page of every file."""
    notes: dict[str, None] = {}
    images, labels = [], []
    for path in paths if keep_order else in_order(paths, notes):
        pages = _read(path, notes)
        images += pages
        labels += [path.name + f" page {n + 1}" * (len(pages) > 1) for n in range(len(pages))]
    numbers = np.arange(len(images))
    times = xr.Variable("time", numbers, {"long_name": "number of the image, from 0"})
    stack = stack_images(images, labels)
    return Frames(stack, labels, times, numbers.astype(float), notes=tuple(notes))


def hide(frames: Frames, mask: Path) -> Frames:
    """The frames with those pixels hidden at which the picture `mask` is more white than black."""
    pages = _read(mask, {})
    if len(pages) != 1 or pages[0].shape != frames.images.shape[1:]:
        raise InputError(
            f"--mask must be one picture of {size_of(frames.images[0])}, but {mask} is "
            f"{len(pages)} of {size_of(pages[0])}."
        )
    shade = np.nan_to_num(pages[0])
    return replace(frames, images=np.where(shade > shade.max() / 2, np.nan, frames.images))


def _read(path: Path, notes: dict[str, None]) -> list[np.ndarray]:
    check_file(path)
    try:
        with Image.open(path, formats=_FORMATS) as file:
            pages = [_grey(page, notes) for page in _pages(file, path)]
    except InputError:
        raise
    except UnidentifiedImageError:
        raise InputError(
            f"{path} is not a picture that jaxda can read: PNG, TIFF (up to 32 bits a sample), "
            "JPEG, BMP, GIF, PGM or WebP. Unpack an archive first; save other data as netCDF."
        ) from None
    except (*_DAMAGE, Image.DecompressionBombError) as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    if not pages:
        raise InputError(f"{path} holds only thumbnails.")
    return pages


def _pages(file: Image.Image, path: Path) -> Iterator[Image.Image]:
    description = str(getattr(file, "tag_v2", {}).get(_DESCRIPTION, ""))
    # ImageJ and OME interleave channels and depths with the times.
    sizes = re.findall(r'\b(channels|slices|frames|Size[CZT])="?(\d+)', description)
    many = {name for name, size in sizes if int(size) > 1}
    if len(many) > 1 and getattr(file, "n_frames", 1) > 1 and len(file.getbands()) == 1:
        raise InputError(
            f"The pages of {path} mix channels or depths with the times. Save one channel at one "
            "depth."
        )
    for page in ImageSequence.Iterator(file):
        if not getattr(page, "tag_v2", {}).get(_SUBFILE, 0) & 0b101:  # a thumbnail or a mask
            yield page
        if file.format == "MPO":  # a camera's JPEG, whose other pictures are previews
            return


def _grey(page: Image.Image, notes: dict[str, None]) -> np.ndarray:
    tags = dict(getattr(page, "tag_v2", {}))
    deep = any(";16" in str(tile[3]) for tile in getattr(page, "tile", None) or [])
    page = ImageOps.exif_transpose(page)
    if page.mode == "F" or page.mode.startswith("I"):
        raw = np.asarray(page)
        if tags.get(_BITS) == (32,) and tags.get(_SAMPLE_FORMAT, (1,)) == (1,):
            raw = raw.view(np.uint32)  # Pillow has only signed integers of this size
        grey = np.where(raw == page.info.get("transparency"), np.nan, raw.astype(np.float64))
    else:
        if deep:
            notes["16-bit colour was read at 8 bits; save grey images to keep all 16"] = None
        colour = np.asarray(page.convert("RGBA"))
        grey = colour[..., 0].astype(np.float64)
        if tags.get(_BITS) == (8,) and tags.get(_SAMPLE_FORMAT) == (2,):
            grey = colour[..., 0].astype(np.int8).astype(np.float64)
        if (coloured := (colour[..., :3] != colour[..., :1]).any(axis=-1)).any():
            notes["colour was turned to grey"] = None
            grey = np.where(coloured, colour[..., :3] @ _LUMA, grey)
        grey[colour[..., 3] == 0] = np.nan
    if _NO_DATA in tags:
        mark = float(tags[_NO_DATA])
        with np.errstate(over="ignore"):
            grey[(grey == mark) | (grey == float(np.float32(mark)))] = np.nan
    return grey
