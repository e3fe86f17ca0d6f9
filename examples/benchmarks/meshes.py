"""The errors of `tune` on meshes. Each folder has mesh.vtu, readings.csv and truth.csv."""

import argparse
from pathlib import Path

import jax
from real_cases import ours, splits_of

import igs_jax as igs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    jax.config.update("jax_enable_x64", True)
    for folder in parser.parse_args().folders:
        geometry = igs.read_geometry(folder / "mesh.vtu")
        print(folder.name, geometry, ours(geometry, list(splits_of(folder)))[0], flush=True)


if __name__ == "__main__":
    main()
