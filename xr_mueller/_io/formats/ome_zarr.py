"""The metadata of OME-Zarr 0.4 and 0.5: the levels of an image, its axes, the names of its channels, and its scale.

An image is a group. Each level of its pyramid is an array below that group. Version 0.5 has the metadata under the
attribute "ome", and version 0.4 has it at the top.
"""

import json
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from xr_mueller._errors import MuellerError, format_names, quote_path
from xr_mueller._fs.path import FsPath
from xr_mueller._io.pixel_size import make_position_coord

OME_SOURCE_ATTRS = {"source": "OME-Zarr"}
"""The root attributes of what is read from such an image."""


class OmeImage(NamedTuple):
    """The OME metadata of a group."""

    multiscale: Mapping[str, Any]
    channel_labels: list[Any]

    @property
    def level_paths(self) -> list[str]:
        """The paths of the levels below the group, from the finest to the coarsest."""
        return [str(level["path"]) for level in self.multiscale["datasets"]]

    def choose_level(self, var: str | None, file: str) -> str:
        """Return the path of the level that the user names, or else that of the finest."""
        if var is None:
            return self.level_paths[0]
        for path in self.level_paths:
            if f"/{var.strip('/')}".endswith(f"/{path}"):
                return path
        raise MuellerError(
            f"{quote_path(file)} has no level {var!r}. Choose {format_names(self.level_paths, 'or')} for var, or --var."
        )

    def get_dims(self, ndim: int) -> dict[int, str]:
        """Return the name of each axis, by its number. Version 0.3 gives only the names, and earlier ones nothing."""
        axes = self.multiscale.get("axes") or []
        if axes and len(axes) != ndim:
            raise ValueError(f"its OME metadata has {len(axes)} axes, and its array {ndim}")
        return dict(enumerate(axis if isinstance(axis, str) else str(axis["name"]) for axis in axes))

    def make_coords(self, level_path: str, shape: tuple[int, ...]) -> dict[str, Any]:
        """Return the positions along those spatial axes of a level that have a unit."""
        level = self.multiscale["datasets"][self.level_paths.index(level_path)]
        # The transformations of the whole pyramid apply after those of the level.
        steps = [
            *level.get("coordinateTransformations", ()),
            *self.multiscale.get("coordinateTransformations", ()),
        ]
        coords = {}
        for index, axis in enumerate(self.multiscale.get("axes") or []):
            if isinstance(axis, str) or axis.get("type") != "space" or not axis.get("unit"):
                continue
            origin, size = 0.0, 1.0
            for step in steps:
                if step["type"] == "scale":
                    scale = float(step["scale"][index])
                    origin, size = origin * scale, size * scale
                elif step["type"] == "translation":
                    origin += float(step["translation"][index])
            coords[axis["name"]] = make_position_coord(axis["name"], shape[index], size, axis["unit"], origin)
        return coords


def find_ome_image(attrs: Mapping[str, Any]) -> OmeImage | None:
    """Return the metadata among the attributes of a group, or None if the group is no OME image."""
    if re.search("xr[-_]mueller", str(attrs.get("history"))):
        return None  # earlier releases copied the attributes of an image into their stores
    metadata = attrs["ome"] if isinstance(attrs.get("ome"), dict) else attrs
    multiscales = metadata.get("multiscales")
    if not (isinstance(multiscales, list) and multiscales and isinstance(multiscales[0], dict)):
        return None
    # Pyramids of maps use the same attribute, with a group for each level and without axes.
    if not multiscales[0].get("datasets") or not {"axes", "version"} & multiscales[0].keys():
        return None
    return OmeImage(multiscales[0], get_channel_labels(metadata))


def find_parent_image(level: FsPath) -> OmeImage | None:
    """Return the metadata of the image of which this array is a level, or None if it is no level."""
    for name in ("zarr.json", ".zattrs"):
        file = level.parent / name
        if file.is_visible_file():
            document = json.loads(file.read_bytes())
            image = find_ome_image(document.get("attributes", {}) if name == "zarr.json" else document)
            return image if image is not None and level.basename in image.level_paths else None
    return None


def get_channel_labels(metadata: Mapping[str, Any]) -> list[Any]:
    """Return the names of the channels, if the metadata has them."""
    omero = metadata.get("omero")
    channels = omero.get("channels") if isinstance(omero, dict) else None
    if not isinstance(channels, list):
        return []
    return [channel.get("label") if isinstance(channel, dict) else None for channel in channels]
