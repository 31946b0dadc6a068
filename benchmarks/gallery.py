"""Make the pictures of the manual from the results of the other benchmarks, running any demo
that they leave out.

python benchmarks/gallery.py wheel recipe designs demos
"""

import argparse
import shutil

from matplotlib.figure import Figure
from matplotlib.image import imread
from runs import HERE, RESULTS, run

IMAGES = HERE.parent / "docs" / "images"


def sheet(name, pictures):
    figure = Figure(figsize=(12, 5.6), layout="constrained")
    for panel, (title, path) in zip(figure.subplots(2, 3).flat, pictures.items(), strict=True):
        panel.imshow(imread(path))
        panel.set_title(title)
        panel.set_axis_off()
    figure.savefig(IMAGES / name, dpi=100)


def wheel():
    shutil.copy(RESULTS / "wheel" / "design.png", IMAGES / "wheel.png")


def recipe():
    shutil.copy(RESULTS / "recipe.png", IMAGES)


def designs():
    paths = sorted(RESULTS.parent.glob("designs/*/design.png"))
    sheet("designs.png", {path.parent.name: path for path in paths})


def demos():
    pictures = {}
    for demo in ("heat_sink", "two_loads", "stress"):
        run(demo, 1, demo)
        pictures[f"{demo}.py"] = RESULTS / demo / "design.png"
    pictures["fsi.py --dim 2: the flow"] = RESULTS / "fsi-2d" / "flow.png"
    pictures["fsi.py: the solid"] = RESULTS / "fsi-3d" / "displacement.png"
    pictures["fsi.py: the flow"] = RESULTS / "fsi-3d" / "flow.png"
    sheet("demos.png", pictures)


PICTURES = {f.__name__: f for f in (wheel, recipe, designs, demos)}
parser = argparse.ArgumentParser(description="Make the pictures of the manual.")
parser.add_argument("pictures", nargs="+", choices=PICTURES)
IMAGES.mkdir(exist_ok=True)
for picture in parser.parse_args().pictures:
    PICTURES[picture]()
