"""TIFF: any number type and stacks, with the metadata of ImageJ, OME and GeoTIFF."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO
from xml.etree import ElementTree

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from alia_torch.files import memory
from alia_torch.files.contents import Contents
from alia_torch.files.metadata import Metadata, in_si
from alia_torch.files.picture import Picture, squeezed

_POSITION_TAGS = (286, 287, 33550, 33922, 34264, 34735, 34736, 34737, 50844)  # on the page, and GeoTIFF's
_OTHER_TAGS = (315, 33432, 42112)  # the artist, the copyright, and GDAL's metadata
_NODATA_TAG = 42113
_IMAGEJ_TYPES = ("uint8", "uint16", "int16", "float32")


@dataclass(frozen=True)
class Header:
    """How to write the file's array again.

    `order` turns `Contents.array` into the stored order, and `shape` has the stored axes of size 1 too.
    `series` is tifffile's `metadata` for each image of the file, and `options` are its other arguments.
    """

    order: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    kind: str
    series: list[dict[str, Any] | None]
    options: dict[str, Any]

    def suits(self, dtype: np.dtype, name: str) -> bool:
        """Whether a file of this number type and name can be written so."""
        if ".ome." in name.lower():
            return self.kind == "ome"
        return self.kind != "imagej" or dtype.name in _IMAGEJ_TYPES


def read(path: Path) -> Contents:
    with tifffile.TiffFile(path) as file:
        full = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        parts = [series for series in full if not series.keyframe.is_mask]
        masks = [series for series in full if series.keyframe.is_mask]
        if not parts:
            raise ValueError("it holds no image")
        if len({(part.shape, part.dtype) for part in parts}) > 1:
            raise ValueError("its pages differ in size or number type; save each in a file of its own")
        memory.require_to_decode(2 * sum(part.nbytes for part in full))
        stored = parts[0].asarray()[None] if len(parts) == 1 else np.stack([p.asarray() for p in parts])
        page, kind = parts[0].keyframe, parts[0].kind
        # The images of an OME file are places on a slide, and no slices.
        array, letters = squeezed(stored, ("T" if kind == "ome" else "I") + parts[0].axes)
        axes = _our_axes(letters, array.shape)
        metadata = _metadata(file, parts, stored.shape)
        if axes is None:
            return Contents(array, metadata)
        picture = _picture(array, axes, page, metadata)
        for mask in masks:
            picture = picture.without(mask.asarray() == 0)
        return Contents.of(picture.upright(int(page.tags.valueof("Orientation", 1))))


def write(file: BinaryIO, picture: Picture, has_alpha: bool, name: str) -> None:
    """With alpha as the last channel."""
    metadata, header = picture.metadata, picture.metadata.header_in("tiff")
    if header is None:
        header = _new_header(picture, has_alpha, ".ome." in name.lower())
        picture = replace(picture, axes=None)
    array = np.asarray(picture.array()).transpose(header.order).reshape(header.shape)
    options, series = dict(header.options), header.series
    if array.dtype != header.dtype:
        options.pop("colormap", None)
        series = [entry and {k: v for k, v in entry.items() if k not in _OF_ONE_TYPE} for entry in series]
    if has_alpha and EXTRASAMPLE.ASSOCALPHA in options["extrasamples"]:
        options["extrasamples"] = [*options["extrasamples"][:-1], EXTRASAMPLE.UNASSALPHA]
    tags = [*options.pop("extratags", ()), *(metadata.position_in("tiff") or ())]
    if metadata.nodata is not None:
        tags.append((_NODATA_TAG, "s", 0, f"{metadata.nodata:.17g}", True))
    kinds = {"imagej": header.kind == "imagej", "ome": header.kind == "ome"}
    with tifffile.TiffWriter(file, bigtiff=array.nbytes > 4e9 and not kinds["imagej"], **kinds) as writer:
        for part, entry in zip(array, series, strict=True):
            writer.write(part, metadata=entry, extratags=tags, iccprofile=metadata.profile, **options)
        if np.ma.is_masked(picture.samples) and header.kind not in kinds:
            known = ~np.ma.getmaskarray(picture.samples).reshape(-1, *picture.samples.shape[-2:]).all(0)
            writer.write(known, photometric="mask", subfiletype=4, metadata=series[0] and {})


# Display ranges and the like, which are wrong for another number type.
_OF_ONE_TYPE = ("min", "max", "Ranges", "SignificantBits", "cf", "c0", "c1")


def _our_axes(letters: str, shape: tuple[int, ...]) -> str | None:
    """None if the file leaves several axes unnamed."""
    known = {"Y": "H", "X": "W", "Z": "D", "T": "T", "S": "C"} | ({} if "S" in letters else {"C": "C"})
    axes = [known.get(letter) for letter in letters]
    if axes.count(None) > 1:
        return None
    # Beside colours, channels are separate pictures.
    spare = next(
        (axis for axis in ("T" if "C" in letters and "S" in letters else "DT") if axis not in axes), "T"
    )
    named = "".join(axis or spare for axis in axes)
    if len(set(named)) < len(named):
        raise ValueError(f"it has the axes {letters}, {shape}; save one stack a file")
    return named


def _picture(array: np.ndarray, axes: str, page: Any, metadata: Metadata) -> Picture:
    white = 2**page.bitspersample - 1 if array.dtype in (np.uint8, np.uint16) else None
    if page.photometric == PHOTOMETRIC.PALETTE and not _has_display_table(page) and "C" not in axes:
        array, axes, white = _from_palette(array, page.colormap), "C" + axes, None
        metadata = replace(metadata, header=None, extras=())
    elif array.dtype == bool:
        array = array ^ (page.photometric == PHOTOMETRIC.MINISWHITE)
        metadata = replace(metadata, header=None, extras=())
    elif not _is_grey_or_rgb(page):
        raise ValueError(f"its colours are {PHOTOMETRIC(page.photometric).name}; save it as grey or RGB")
    # Libraries label any fourth plane as alpha, but only pictures of 2 or 4 channels have one.
    alpha = page.extrasamples[-1] if page.extrasamples and page.samplesperpixel in (2, 4) else None
    picture = Picture.of(array, axes, white=white, has_alpha=bool(alpha))
    if alpha == EXTRASAMPLE.ASSOCALPHA and picture.alpha is not None:
        picture = replace(picture, samples=picture.samples / np.where(picture.alpha > 0, picture.alpha, 1))
    if page.tags.valueof("Orientation", 1) in (5, 6, 7, 8):
        metadata = replace(metadata, header=None)
    if metadata.header is not None:
        usual = [axis for axis in "TDHWC" if axis in axes]
        metadata = replace(metadata, header=replace(metadata.header, order=tuple(map(usual.index, axes))))
    return replace(picture, axes=None, metadata=metadata)


def _has_display_table(page: Any) -> bool:
    """Whether the colour map only shows numbers. A photograph's palette jumps from colour to colour."""
    steps = np.abs(np.diff(page.colormap.astype(int)))
    return page.is_imagej or page.is_ome or page.is_geotiff or steps.max() <= page.colormap.max() / 16


def _from_palette(indices: np.ndarray, palette: np.ndarray) -> np.ndarray:
    # Palettes have 16 bits, into which writers put 8-bit colours as they are, times 256 or times 257.
    if palette.max() < 256:
        palette = palette.astype(np.uint8)
    elif not (palette % 256).any() or not (palette % 257).any():
        palette = (palette >> 8).astype(np.uint8)
    return palette[:, indices.astype(np.uint16)]


def _is_grey_or_rgb(page: Any) -> bool:
    if page.photometric == PHOTOMETRIC.YCBCR:
        return page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # whose decoder gives RGB
    return page.photometric <= PHOTOMETRIC.PALETTE


def _metadata(file: tifffile.TiffFile, parts: list[Any], shape: tuple[int, ...]) -> Metadata:
    page, kind, axes = parts[0].keyframe, parts[0].kind, parts[0].axes
    across, down = (1 / density if density else 0 for density in page.resolution)
    spacing = in_si({2: "inch", 3: "cm"}.get(page.resolutionunit), W=across, H=down)
    options: dict[str, Any] = {
        "photometric": "rgb" if page.photometric == PHOTOMETRIC.YCBCR else page.photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples,
        "extratags": _tags(page, _OTHER_TAGS),
    }
    if across and down and "XResolution" in page.tags and "YResolution" in page.tags:
        options["resolution"] = page.tags.valueof("XResolution"), page.tags.valueof("YResolution")
        options["resolutionunit"] = page.resolutionunit
    else:
        spacing = {}
    if page.photometric == PHOTOMETRIC.PALETTE:
        del options["photometric"]
    if page.colormap is not None:
        whole = 256 if kind == "imagej" else 2 ** (8 * page.dtype.itemsize)
        options["colormap"] = np.pad(page.colormap, ((0, 0), (0, max(whole - page.colormap.shape[1], 0))))
    series: list[Any] = [None] * len(parts)
    if kind == "imagej":
        imagej = file.imagej_metadata or {}
        # The description must be ASCII; the capitalised entries are stored apart from it.
        series = [{k: _escaped(v) if k.islower() else v for k, v in imagej.items()} | {"axes": axes}]
        if "colormap" in options:  # beside which tifffile drops these two, unless they are spelt otherwise
            series[0] |= {key.title(): imagej[key] for key in ("mode", "hyperstack") if key in imagej}
        unit = imagej.get("unit")
        spacing |= in_si(unit, W=across) | in_si(imagej.get("yunit", unit), H=down)
        spacing |= in_si(imagej.get("zunit", unit), D="Z" in axes and imagej.get("spacing", 1))
        spacing |= in_si(imagej.get("tunit", "s"), T=imagej.get("finterval"))
    elif kind == "ome":
        images = ElementTree.fromstring(file.ome_metadata or "").findall("{*}Image")
        series = [_ome_image(image) | {"axes": axes} for image in images[: len(parts)]]
        for axis, key in zip("WHDT", _OME_STEPS, strict=True):
            unit = series[0].get(key + "Unit", "s" if axis == "T" else "um")
            spacing |= in_si(unit, **{axis: series[0].get(key)})
    elif kind == "shaped" or len(axes) > 2 + ("S" in axes):
        entries = (file.shaped_metadata or [{}])[0]
        series = [{key: value for key, value in entries.items() if key != "shape"} | {"axes": axes}] * len(
            parts
        )
    elif page.description:
        options["description"] = page.description.encode()
    entries = series[0] or {}
    held = {
        "display table": "colormap" in options or "LUTs" in entries or page.photometric == 0,
        "position": "xorigin" in entries or "PositionX" in entries.get("Plane", [{}])[0],
        "channel names": any("Name" in channel for channel in entries.get("Channel", ())),
    }
    place, nodata = _tags(page, _POSITION_TAGS), page.tags.valueof(_NODATA_TAG)
    order = tuple(range(sum(size > 1 or axis in "YX" for size, axis in zip(shape, "I" + axes, strict=True))))
    return Metadata(
        "tiff",
        spacing,
        position=("tiff", place) if place else None,
        profile=page.iccprofile,
        nodata=float(nodata.replace(",", ".")) if nodata else None,
        header=Header(order, shape, page.dtype, kind, series, options),
        extras=tuple(name for name, found in held.items() if found),
    )


_OME_STEPS = ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ", "TimeIncrement")


def _ome_image(image: Any) -> dict[str, Any]:
    """The attributes that do not describe how the pixels are stored."""
    pixels = image.find("{*}Pixels")
    entries = {key: value for key, value in pixels.attrib.items() if key.startswith(_OME_STEPS)}
    entries |= {"Name": image.get("Name", "")}
    entries |= {
        key: text for key in ("AcquisitionDate", "Description") if (text := image.findtext("{*}" + key))
    }
    channels = [dict(channel.attrib) for channel in pixels.findall("{*}Channel")]
    if channels and "SamplesPerPixel" not in entries:
        entries["Channel"] = [
            {k: v for k, v in c.items() if k not in ("ID", "SamplesPerPixel")} for c in channels
        ]
    planes = [plane.attrib for plane in pixels.findall("{*}Plane")]
    sizes = [int(pixels.get("SizeZ")), int(pixels.get("SizeT")), len(channels)]
    if planes and len(planes) == np.prod(sizes):
        planes.sort(
            key=lambda plane: [int(plane["The" + axis]) for axis in pixels.get("DimensionOrder")[:1:-1]]
        )
        entries["Plane"] = [{k: v for k, v in plane.items() if not k.startswith("The")} for plane in planes]
    return entries


def _tags(page: Any, codes: tuple[int, ...]) -> list[tuple[Any, ...]]:
    # `astuple` gives the stored bytes, which suit text, but are in the old file's byte order.
    tags = [tag for tag in page.tags if tag.code in codes]
    return [t.astuple() if t.dtype == 2 else (t.code, t.dtype, t.count, t.value, True) for t in tags]


def _escaped(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return "".join(letter if letter.isascii() else f"\\u{ord(letter):04X}" for letter in value)


def _new_header(picture: Picture, has_alpha: bool, ome: bool) -> Header:
    """A plain TIFF if that holds everything, and else ImageJ's or, for other number types, OME's."""
    metadata, dtype = picture.metadata, picture.samples.dtype
    usual, colours = replace(picture, axes=None).array_axes, len(picture.samples) - has_alpha
    steps = {axis: step * (1 if axis == "T" else 1e6) for axis, step in metadata.spacing.items()}
    extras = ["unspecified"] * (0 if colours == 3 else colours - 1) + ["unassalpha"] * has_alpha
    options: dict[str, Any] = {"photometric": "rgb" if colours == 3 else "minisblack", "extrasamples": extras}
    axes, letters, kind = usual, "TZYXS", "plain"
    entries: dict[str, Any] = {}
    if not has_alpha and (ome or "D" in steps or "T" in steps or (steps and not metadata.dpi)):
        kind = "ome" if ome or dtype.name not in _IMAGEJ_TYPES else "imagej"
        axes, letters = "".join(axis for axis in "TDCHW" if axis in usual), "TZYXC"
        options = {"photometric": "minisblack"}
        entries = {key: steps[axis] for axis, key in zip("WHDT", _OME_STEPS, strict=True) if axis in steps}
        if kind == "imagej":
            entries = {
                key: steps[axis] for axis, key in (("D", "spacing"), ("T", "finterval")) if axis in steps
            }
            entries["unit"] = "um"
            options["resolution"] = 1 / steps.get("W", 1), 1 / steps.get("H", 1)
    elif metadata.position_in("tiff") and usual == "DHW":
        # A map's planes are the bands of one page.
        options |= {"planarconfig": "separate" if picture.size("D") > 1 else None}
        letters = "TSYXC"
    elif "C" in usual:
        options["planarconfig"] = "contig"
    if kind == "plain" and metadata.dpi:
        options |= {"resolution": metadata.dpi, "resolutionunit": "inch"}
    entries["axes"] = axes.translate(str.maketrans("TDHWC", letters))
    shape = (1, *map(picture.size, axes))
    return Header(tuple(map(usual.index, axes)), shape, dtype, kind, [entries], options)
