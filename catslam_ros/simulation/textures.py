"""Paint the tiles that cover the world: building materials, and fittings such as windows."""

from collections.abc import Callable
from functools import cache
from random import Random
from string import ascii_uppercase, digits

import cv2
import numpy as np

from catslam_ros.arrays import Array, Image
from catslam_ros.simulation.solids import Decor, Material

TILE_PX = 128
VARIANTS = 8
"""Tiles of each material. They come first in the atlas."""


def _noise(rng: Random, cells: int) -> Array:
    """Smooth noise that wraps round, of about unit deviation."""
    values = np.random.default_rng(rng.getrandbits(32)).standard_normal((cells, cells), np.float32)
    step = TILE_PX // cells
    size = TILE_PX + 4 * step
    wide = cv2.resize(np.pad(values, 2, "wrap"), (size, size), interpolation=cv2.INTER_CUBIC)
    return np.asarray(wide[2 * step : -2 * step, 2 * step : -2 * step])


def _material(material: Material, rng: Random) -> Image:
    tile = np.full((TILE_PX, TILE_PX), 128, np.uint8)
    courses = {  # a block's width and height, the spread of their tones, and the joints' tone
        Material.BRICK: (32, 8, 20, 165),
        Material.STONE: (64, 32, 20, 80),
        Material.BOARDS: (128, 16, 10, 75),
        Material.SLABS: (64, 64, 9, 90),
    }
    if material in courses:
        width, height, spread, joint = courses[material]
        for y in range(0, TILE_PX, height):
            stagger = width // 2 * (y // height % 2) if height < width < TILE_PX else 0
            for x in range(-stagger, TILE_PX, width):
                tile[y : y + height, max(x, 0) : x + width] = 128 + rng.randint(-spread, spread)
                cv2.rectangle(tile, (x, y), (x + width, y + height), (joint,))
    if material == Material.LEAVES:
        for _ in range(420):
            centre = rng.randrange(TILE_PX), rng.randrange(TILE_PX)
            axes = (rng.randint(3, 8), rng.randint(2, 4))
            tone = rng.randint(50, 205)
            cv2.ellipse(tile, centre, axes, rng.uniform(0, 180), 0, 360, (tone,), -1, cv2.LINE_AA)
    coarse, fine = {
        Material.PLAIN: (0.5, 0.5),
        Material.ASPHALT: (2.5, 8),
        Material.GRASS: (7, 15),
        Material.LEAVES: (18, 4),
    }.get(material, (2, 3))
    grain = tile + coarse * _noise(rng, 8) + fine * (_noise(rng, 32) / 2 + _noise(rng, 64))
    # Equal means hide the seams between variants, and keep distant surfaces from shimmering.
    return np.asarray((grain - grain.mean() + 128.5).clip(0, 255), np.uint8)


def _shapes(area: Image, rng: Random, count: int, low: int = 15, high: int = 245) -> None:
    height, width = area.shape
    for _ in range(count):
        x = rng.randrange(width)
        y = rng.randrange(height)
        size = rng.randint(6, 30)
        tone = (rng.randint(low, high),)
        kind = rng.random()
        if kind < 0.4:
            cv2.rectangle(area, (x - size, y), (x + size // 2, y + rng.randint(5, 40)), tone, -1)
        elif kind < 0.6:
            cv2.circle(area, (x, y), size * 2 // 3, tone, rng.choice((-1, 4)), cv2.LINE_AA)
        else:
            corners = [(x + rng.randint(-35, 35), y + rng.randint(-35, 35)) for _ in range(3)]
            cv2.fillConvexPoly(area, np.array(corners, np.int32), tone, cv2.LINE_AA)


def _lettering(area: Image, rng: Random, letters: int) -> None:
    text = "".join(rng.choices(ascii_uppercase + digits, k=letters))
    font = rng.choice((cv2.FONT_HERSHEY_SIMPLEX, cv2.FONT_HERSHEY_TRIPLEX))
    (width, height), _ = cv2.getTextSize(text, font, 1.5, 4)
    paper, ink = rng.sample((rng.randint(15, 70), rng.randint(190, 250)), 2)
    board = np.full((height + 18, width + 18), paper, np.uint8)
    cv2.putText(board, text, (9, height + 8), font, 1.5, (ink,), 4, cv2.LINE_AA)
    area[:] = cv2.resize(board, area.shape[::-1], interpolation=cv2.INTER_AREA)


def _framed(tile: Image, tone: int, width: int) -> Image:
    tile[:width] = tile[-width:] = tile[:, :width] = tile[:, -width:] = tone
    return tile


def _blank(tone: int) -> Image:
    return np.full((TILE_PX, TILE_PX), tone, np.uint8)


def _window(rng: Random, number: int) -> Image:
    """Each run of four shares its joinery, and differs in what is behind the glass."""
    style = Random(number // 4)
    tile = _blank(rng.randint(25, 60))
    frame = style.choice((240, 225, 200, 110))
    _shapes(tile, rng, 4, 15, 110)
    if rng.random() < 0.4:
        tile[: rng.randint(20, 80)] = rng.randint(120, 200)
    elif rng.random() < 0.6:
        tile[:, : rng.randint(15, 45)] = tile[:, -rng.randint(15, 45) :] = rng.randint(110, 190)
    bar, columns = style.randint(2, 3), style.randint(1, 4)
    for column in range(1, columns):
        tile[:, TILE_PX * column // columns - bar : TILE_PX * column // columns + bar] = frame
    for y in style.choice(((), (36,), (64,), (43, 85), (30, 96))):
        tile[y - bar : y + bar] = frame
    _framed(tile, frame, style.randint(5, 10))[-4:] = 50
    if style.random() < 0.3:
        tile[:, :22] = tile[:, -22:] = style.randint(50, 130)
        tile[::8, :22] = tile[::8, -22:] = 30
    return tile


def _door(rng: Random, number: int) -> Image:
    tile = _blank(rng.randint(40, 190))
    rows = rng.randint(1, 4)
    columns = rng.randint(1, 2)
    for row in range(rows):
        tone = rng.randint(20, 220)
        for column in range(columns):
            x, y = 24 + 88 * column // columns, 26 + 96 * row // rows
            tile[y : y + 96 // rows - 8, x : x + 88 // columns - 10] = tone
    _lettering(tile[7:21, 36:92], rng, rng.randint(2, 3))
    tile[68:72, 100:118] = 250
    return _framed(tile, rng.choice((30, 230)), 5)


def _poster(rng: Random, number: int) -> Image:
    tile = _blank(rng.randint(60, 245))
    _shapes(tile, rng, rng.randint(6, 14))
    if rng.random() < 0.7:
        top = rng.choice((4, 48, 92))
        _lettering(tile[top : top + 32], rng, rng.randint(3, 6))
    return _framed(tile, rng.choice((25, 240)), 3)


def _shopfront(rng: Random, number: int) -> Image:
    tile = _blank(rng.randint(25, 70))
    frame = rng.choice((25, 90, 220))
    _shapes(tile[40:], rng, 12)
    post = rng.randint(35, 90)
    tile[:, post : post + 3] = tile[-rng.randint(6, 24) :] = tile[30:36] = frame
    _lettering(tile[:30], rng, rng.randint(4, 7))
    return _framed(tile, frame, 3)


def _shelves(rng: Random, number: int) -> Image:
    tile = _blank(30)
    pitch = rng.choice((26, 32, 43))
    wood = rng.randint(110, 220)
    for y in range(TILE_PX, 20, -pitch):
        x = 0
        while x < TILE_PX:
            width, height = rng.randint(3, 16), rng.randint(pitch // 3, pitch - 3)
            tile[max(y - height, 0) : y, x : x + width] = rng.randint(30, 245)
            x += width + rng.choice((0, 1, 1, 12))
        tile[y - 3 : y] = wood
    return _framed(tile, wood, 4)


def _grating(rng: Random, number: int) -> Image:
    tile = _blank(rng.randint(45, 90))
    pitch = rng.randint(12, 30)
    tile[np.arange(TILE_PX) % pitch < 5] = 120
    tile[:, np.arange(TILE_PX) % rng.randint(20, 64) < 5] = 120
    return _framed(tile, 140, 8)


def _glass(rng: Random, number: int) -> Image:
    tile = _blank(30)
    _shapes(tile, rng, 3, 15, 70)
    return tile


def _lamp(rng: Random, number: int) -> Image:
    return _framed(_blank(255), 120, 8)


_PAINTERS: dict[Callable[[Random, int], Image], int] = {
    _window: 160, _door: 48, _poster: 160, _shopfront: 80, _shelves: 32,
    _grating: 8, _glass: 4, _lamp: 4,
}  # fmt: skip

# A fitting is a painter, then its width, height and middle's height as shares of the panel.
_WINDOW, _DOOR = (_window, 0.5, 0.48, 0.56), (_door, 0.4, 0.76, 0.38)
_POSTER, _NOTICE = (_poster, 0.55, 0.42, 0.55), (_poster, 0.28, 0.22, 0.58)
_SHOPFRONT, _BARE = (_shopfront, 0.88, 0.9, 0.47), (_lamp, 0.0, 0.0, 0.0)
_UPSTAIRS = [_WINDOW] * 7 + [_BARE]
_CHOICES = {  # eight equally likely fittings for the lowest row of panels, and eight for the rest
    Decor.NONE: [_BARE] * 16,
    Decor.HOUSE: [*[_WINDOW] * 5, _DOOR, _DOOR, _NOTICE, *_UPSTAIRS],
    Decor.SHOP: [*[_SHOPFRONT] * 5, _DOOR, _DOOR, _POSTER, _POSTER, *_UPSTAIRS[:7]],
    Decor.OFFICE: [_DOOR, _DOOR, _WINDOW, *[_POSTER] * 3, _NOTICE, (_shelves, 0.7, 0.7, 0.35)] * 2,
    Decor.POSTERS: [*[_POSTER] * 4, _NOTICE, *[_BARE] * 3] * 2,
    Decor.SHELVES: [(_shelves, 0.96, 0.96, 0.5)] * 16,
    Decor.GLAZING: [(_glass, 0.86, 0.72, 0.46)] * 16,
    Decor.SIGN: [(_poster, 0.94, 0.94, 0.5)] * 16,
    Decor.ROAD: [(_grating, 0.14, 0.14, 0.5), *[_BARE] * 7] * 2,
    Decor.CEILING: [*[(_lamp, 0.5, 0.25, 0.5)] * 4, (_grating, 0.25, 0.25, 0.5), *[_BARE] * 3] * 2,
}


@cache
def fittings() -> Array:
    """For each decor, 16 rows of: first tile, tile count, whether they match, and the shares."""
    counts = list(_PAINTERS.values())
    firsts = dict(zip(_PAINTERS, len(Material) * VARIANTS + np.cumsum([0, *counts]), strict=False))
    return np.array(
        [
            [(firsts[p], _PAINTERS[p], p is _window, *shares) for p, *shares in _CHOICES[decor]]
            for decor in Decor
        ]
    )


@cache
def atlas() -> Array:
    """Every tile as a rip-map: halved again and again in width and, separately, in height.

    Walls and ground are mostly seen aslant, where an ordinary mip-map would blur both axes.
    """
    rng = Random(0)
    tiles = [_material(material, rng) for material in Material for _ in range(VARIANTS)]
    tiles += [paint(rng, number) for paint, count in _PAINTERS.items() for number in range(count)]
    maps = np.zeros((len(tiles), 2 * TILE_PX, 2 * TILE_PX), np.uint8)
    for tile, levels in zip(tiles, maps, strict=True):
        # Rows are flipped, because a face's second coordinate runs upward.
        soft = cv2.GaussianBlur(tile[::-1].copy(), (3, 3), 0.6)
        levels[:-1, :-1] = _halvings(_halvings(soft.T).T)
    return maps


def _halvings(image: Image) -> Image:
    """The image above copies of itself with a half, a quarter... of its rows."""
    levels = [np.ascontiguousarray(image)]
    while len(levels[-1]) > 1:
        levels.append(cv2.addWeighted(levels[-1][::2], 0.5, levels[-1][1::2], 0.5, 0))
    return np.vstack(levels)
