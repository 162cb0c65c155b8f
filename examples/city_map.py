"""Draw a private map of where people are, beside the truth: `python examples/city_map.py`.

The city and its people are made up. Each person sends two bytes, at an epsilon of 1 for each km.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from flwr_mvu import PositionMechanism

PEOPLE = 200_000
LONGITUDES = (-30.32, -29.68)  # 50 km each way, in the open Atlantic.
LATITUDES = (44.775, 45.225)
KM_IN_A_DEGREE = np.array([78.8, 111.1])


def made_up_people() -> tuple[np.ndarray, np.ndarray]:
    """Return the longitudes and latitudes of a centre, a ring road, villages and the country."""
    random = np.random.default_rng(0)
    fifth = PEOPLE // 5
    centre = random.normal(scale=2.5, size=(fifth, 2))
    angles = random.uniform(0, 2 * np.pi, fifth)
    ring = np.column_stack([np.cos(angles), np.sin(angles)]) * random.normal(10, 0.5, (fifth, 1))
    villages = random.choice(random.uniform(-23, 23, (30, 2)), 2 * fifth)
    villagers = random.normal(villages, scale=0.7)
    country = random.uniform(-35, 35, (fifth, 2))  # Half of them are outside the area.
    km_from_the_centre = np.concatenate([centre, ring, villagers, country])
    degrees = km_from_the_centre / KM_IN_A_DEGREE + [np.mean(LONGITUDES), np.mean(LATITUDES)]
    return degrees[:, 0], degrees[:, 1]


def draw(maps: dict[str, np.ndarray], path: Path) -> None:
    """Draw the maps side by side, in one scale of colours."""
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    panels = figure.subplots(1, len(maps), sharey=True)
    scale = PowerNorm(gamma=0.5, vmin=0, vmax=max(counts.max() for counts in maps.values()))
    extent = (*LONGITUDES, *LATITUDES)
    aspect = KM_IN_A_DEGREE[1] / KM_IN_A_DEGREE[0]
    for axes, (title, counts) in zip(panels, maps.items(), strict=True):
        image = axes.imshow(counts, "magma", scale, origin="lower", extent=extent, aspect=aspect)
        axes.set(title=title, xlabel="longitude")
        axes.locator_params(nbins=5)
    panels[0].set_ylabel("latitude")
    figure.colorbar(image, ax=panels, label="people in a square km")
    figure.suptitle(f"{PEOPLE:,} made-up people send two bytes each, at epsilon 1 for each km")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    """Collect the private positions, and compare their mean and their map with the truth."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", type=Path, default=Path("outputs/city_map.png"))
    picture = parser.parse_args().picture
    longitudes, latitudes = made_up_people()
    city = PositionMechanism(1.0, east=LONGITUDES, north=LATITUDES, degrees=True)

    # Each device does this with its own position, and sends the two letters.
    letters = city.encode(east=longitudes, north=latitudes)

    # The server sees nothing else.
    mean = city.mean(letters)
    estimate = city.counts(letters, columns=50, rows=50)

    edges = [estimate.north_edges, estimate.east_edges]
    truth, _, _ = np.histogram2d(latitudes, longitudes, edges)
    reported = city.decode(letters)
    blurred, _, _ = np.histogram2d(reported.north, reported.east, edges)
    print(f"Mean longitude: {mean.east:.4f}, in truth {longitudes.mean():.4f}")
    print(f"Mean latitude: {mean.north:.4f}, in truth {latitudes.mean():.4f}")
    print(f"Outside the area: {estimate.outside:,.0f}, in truth {PEOPLE - truth.sum():,.0f}")
    maps = {"The reports as they come": blurred, "The private estimate": estimate.counts}
    for title, counts in maps.items():
        print(f"{title}, people misplaced: {np.abs(counts - truth).sum() / (2 * PEOPLE):.1%}")
    draw({"The truth": truth} | maps, picture)
    print(f"The map is in {picture}.")


if __name__ == "__main__":
    main()
