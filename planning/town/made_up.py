"""A made-up OpenStreetMap extract, for trying the planners without a real one."""

from itertools import count
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from evcs_gym.errors import InputError
from evcs_gym.io import PathLike, write_text
from planning.traffic.positions import KM_PER_DEGREE

GENERATOR = "evcs-gym made-up town"
_BLOCK_KM = 0.16
_SUBURBS = {"Centre": (0.5, 0.5), "Northfield": (0.45, 0.88), "Westgate": (0.12, 0.3), "Eastwood": (0.88, 0.28)}


def write_made_up_town(path: PathLike, blocks: int = 20, car_parks: int = 40, *, seed: int = 0) -> Path:
    """Write the `.osm` file of a square town that lies in the open Atlantic, at 45° N and 30° W.

    It has main roads, one-way streets, a river with a few bridges, offices and shops in its centre, homes around
    them, car parks, fuel stations and four named suburbs.

    Args:
        path: The file to write. An existing one is replaced.
        blocks: The blocks of 160 m along each side, from 4 to 500.
        car_parks: The number of car parks. There is a fuel station for every ten of them.
        seed: Fixes the town.

    Returns:
        The path.

    Raises:
        InputError: If `blocks` or `car_parks` is out of range.

    Example:
        >>> write_made_up_town("town.osm", blocks=6, car_parks=5).name
        'town.osm'
    """
    if not 4 <= blocks <= 500 or not 0 <= car_parks <= 100_000:
        raise InputError("a made-up town has 4 to 500 blocks a side and up to 100,000 car parks; change them")
    generator = np.random.default_rng(seed)
    extract = _Extract()
    corners = np.stack(np.meshgrid(*[np.arange(blocks + 1.0)] * 2, indexing="ij"), axis=-1)
    corners += 0.5 * np.sin(corners[..., ::-1] / 3.5) + generator.uniform(-0.12, 0.12, corners.shape)
    junctions = np.array([[extract.node(point) for point in column] for column in corners])
    river = blocks * 2 // 3 if blocks >= 10 else None
    for k in range(blocks + 1):
        tags = {"highway": "secondary", "maxspeed": "50"} if k % 5 == 0 else {"highway": "residential"}
        one_way = {"oneway": "yes"} if k % 5 == 2 and k < blocks else {}
        extract.way(junctions[:, k], **tags, **one_way)
        if river and tags["highway"] == "residential":  # only the main roads have bridges
            extract.way(junctions[k, : river + 1], **tags)
            extract.way(junctions[k, river + 1 :], **tags)
        else:
            extract.way(junctions[k], **tags)

    centres = (corners[:-1, :-1] + corners[1:, 1:]) / 2
    centres = (np.delete(centres, river, axis=1) if river else centres).reshape(-1, 2)
    centrality = np.exp(-((np.linalg.norm(centres / blocks - 0.5, axis=1) / 0.28) ** 2))
    for centre, central in zip(centres, centrality, strict=True):
        use = "office" if generator.random() < 0.6 * central**2 else "apartments"
        levels = str(max(round(generator.lognormal(0, 0.3) * (1 + 7 * central)), 1))
        outline = [extract.node(centre + corner) for corner in 0.13 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])]
        extract.way([*outline, outline[0]], building=use, **{"building:levels": levels})
        if generator.random() < 0.03 + 0.6 * central**2:
            extract.node(centre + 0.2, shop="supermarket" if generator.random() < 0.15 else "convenience")
    chances = (0.3 + centrality) / (0.3 + centrality).sum()
    lots = generator.choice(
        len(centres), car_parks + car_parks // 10, replace=car_parks * 1.1 > len(centres), p=chances
    )
    for number, block in enumerate(lots, 1):
        if number <= car_parks:
            spaces = str(generator.integers(20, 120))
            extract.node(centres[block] - 0.3, amenity="parking", name=f"Car park {number}", capacity=spaces)
        else:
            extract.node(centres[block] - 0.3, amenity="fuel", name=f"Fuel station {number - car_parks}")
    for name, position in _SUBURBS.items():
        extract.node(blocks * np.array(position), place="suburb", name=name)
    write_text(path, extract.text())
    return Path(path)


class _Extract:
    """The XML of an extract, as it is written. Positions are in blocks east and north of the town's corner."""

    def __init__(self) -> None:
        self._ids = count(1)
        self._nodes: list[str] = []
        self._ways: list[str] = []

    def node(self, blocks: np.ndarray, **tags: str) -> int:
        number = next(self._ids)
        east, north = blocks * _BLOCK_KM / KM_PER_DEGREE
        position = f'lat="{45 + north:.7f}" lon="{-30 + east * 2**0.5:.7f}"'
        self._nodes.append(f'<node id="{number}" version="1" {position}>{_tags(tags)}</node>')
        return number

    def way(self, nodes: np.ndarray | list[int], **tags: str) -> None:
        references = "".join(f'<nd ref="{node}"/>' for node in nodes)
        self._ways.append(f'<way id="{next(self._ids)}" version="1">{references}{_tags(tags)}</way>')

    def text(self) -> str:
        head = ['<?xml version="1.0" encoding="UTF-8"?>', f'<osm version="0.6" generator="{GENERATOR}">']
        return "\n".join([*head, *self._nodes, *self._ways, "</osm>", ""])


def _tags(tags: dict[str, str]) -> str:
    return "".join(f"<tag k={quoteattr(key)} v={quoteattr(value)}/>" for key, value in tags.items())
