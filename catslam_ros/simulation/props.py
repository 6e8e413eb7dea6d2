"""Free-standing things. Each is built about its site's origin, and lies along its x axis."""

from random import Random

from catslam_ros.simulation.solids import BALL, BOX, Decor, Finish, Material, Site

GLOBE = Finish(Material.PLAIN, 1.9)
"""A street lamp's. No other solid has this tone, so the night finds its lamps by it."""


def finish(
    rng: Random,
    material: Material,
    tones: tuple[float, float],
    tile_m: float = 2.0,
    decor: Decor = Decor.NONE,
    panel_m: tuple[float, float] = (3.0, 3.0),
) -> Finish:
    return Finish(material, rng.uniform(*tones), tile_m, decor, *panel_m, rng.getrandbits(30))


def car(site: Site, rng: Random) -> None:
    site = site.grouped(movable=True)
    length, cabin, tone = rng.uniform(3.7, 4.6), rng.uniform(0.45, 0.75), rng.uniform(0.35, 1.8)
    site.add(BOX, (0, 0, 0.28), (length, 1.7, 0.6), Finish(Material.PLAIN, tone))
    glazed = finish(rng, Material.PLAIN, (tone, tone), 2, Decor.GLAZING, (1.2, 0.6))
    site.add(BOX, (-0.3, 0, 0.88), (length * cabin, 1.55, rng.uniform(0.5, 0.8)), glazed)
    for side in (-1, 1):
        site.add(BOX, (0, side * 0.62, 0.64), (length + 0.04, 0.3, 0.14), Finish(Material.PLAIN, 2))
        for end in (-1, 1):
            wheel = end * length * 0.3, side * 0.62, 0.0
            site.add(BALL, wheel, (0.64, 0.64, 0.64), Finish(Material.PLAIN, 0.2))


def tree(site: Site, rng: Random) -> None:
    site = site.grouped()
    trunk_m, crown_m = rng.uniform(2.4, 3.4), rng.uniform(1.8, 3.2)
    site.add(BOX, (0, 0, 0), (0.28, 0.28, trunk_m + 1), finish(rng, Material.GRASS, (0.4, 0.7), 1))
    for tier in range(5):
        x, y = (rng.uniform(-0.35, 0.35) * crown_m * (tier > 0) for _ in range(2))
        size = crown_m * rng.uniform(0.65, 1)
        leaves = finish(rng, Material.LEAVES, (0.55, 0.9), 2.4)
        site.add(BALL, (x, y, trunk_m + tier * crown_m * 0.16), (size, size, size), leaves)


def bush(site: Site, rng: Random) -> None:
    size = rng.uniform(0.8, 1.4)
    leaves = finish(rng, Material.LEAVES, (0.5, 0.9), 1.2)
    site.grouped().add(BALL, (0, 0, -0.15), (size, size, size), leaves)


def lamp_post(site: Site, rng: Random) -> None:
    site = site.grouped()
    iron = finish(rng, Material.PLAIN, (0.25, 0.6))
    site.add(BOX, (0, 0, 0), (0.11, 0.11, 4.2), iron)
    site.add(BALL, (0, 0, 4.15), (0.45, 0.45, 0.45), GLOBE)


def sign(site: Site, rng: Random) -> None:
    site = site.grouped()
    size = rng.uniform(0.6, 1.0)
    post_m = rng.uniform(0.4, 2.1)
    site.add(BOX, (0, 0, 0), (0.07, 0.07, post_m), Finish(Material.PLAIN, 0.5))
    face = finish(rng, Material.PLAIN, (0.3, 1.6), 2, Decor.SIGN, (size, size))
    site.add(BOX, (0, 0, post_m), (0.08, size, size * 1.2), face)


def crate(site: Site, rng: Random) -> None:
    """A bin outdoors, or a carton indoors."""
    size = rng.uniform(0.4, 0.55), rng.uniform(0.35, 0.5), rng.uniform(0.5, 1.1)
    sides = finish(rng, Material.BOARDS, (0.4, 1.3), 1, Decor.POSTERS, (0.5, 0.8))
    site.grouped(movable=True).add(BOX, (0, 0, 0), size, sides)


def table(site: Site, rng: Random) -> None:
    site = site.grouped()
    length = rng.uniform(1.0, 1.5)
    wood = finish(rng, Material.BOARDS, (0.5, 1.3), 1)
    site.add(BOX, (0, 0, 0.68), (length, 0.55, 0.06), wood)
    for end in (-1, 1):
        site.add(BOX, (end * (length / 2 - 0.08), 0, 0), (0.06, 0.5, 0.68), wood)


def bookcase(site: Site, rng: Random) -> None:
    size = rng.uniform(0.8, 1.5), 0.35, rng.uniform(1.0, 2.0)
    front = finish(rng, Material.PLAIN, (0.5, 1.3), 2, Decor.SHELVES, (1.0, 1.2))
    site.grouped().add(BOX, (0, 0, 0), size, front)
