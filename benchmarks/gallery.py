"""Make the manual's gallery by running the demos, and its other pictures from the results of the
other benchmarks.

python benchmarks/gallery.py demos page      # half an hour on one core
python benchmarks/gallery.py recipe designs rules
"""

import argparse
import json
import shutil

import numpy as np
from cases import CASES, RULES
from matplotlib.figure import Figure
from matplotlib.image import imread
from PIL import Image
from runs import HERE, RESULTS, describe, run

import cutshape

IMAGES = HERE.parent / "docs" / "images"

# The command, its picture, a title, and the figure to show with its row: 0 for the objective.
DEMOS = {
    "bracket": ("bracket", "design", "From a CAD file to a part", "Worst compliance in N mm", 0),
    "cantilever": ("cantilever", "design", "The stiffest cantilever", "Compliance", 0),
    "wheel": ("wheel", "design", "The paper's wheel", "Compliance", 0),
    "heat-sink": ("heat_sink", "design", "A heat sink", "Thermal compliance", 0),
    "two-loads": ("two_loads", "design", "Two load cases", "Compliance, bounded by 70", 1),
    "stress": ("stress", "stress", "An L-bracket under stress", "10-norm of stress in MPa", 0),
    "frequency": ("frequency", "design", "The highest frequency", "First frequency in Hz", 0),
    "buckling": ("buckling", "design", "A column that must not buckle", "Load factor", 2),
    "bulk": ("unit_cell", "tiled", "The stiffest cell", "Bulk modulus over its bound", 0),
    "auxetic": ("unit_cell --goal poisson", "tiled", "An auxetic cell", "Poisson's ratio", 0),
    "pulse": ("pulse", "design", "Fins under a pulse", "Temperature, integrated over time", 0),
    "two-materials": ("two_materials", "design", "Two materials", "Compliance", 0),
    "discontinuous": ("discontinuous", "displacement", "A rubber cantilever", "Compliance", 0),
    "wall-2d": ("fsi --dim 2", "flow", "A wall in a channel", "Compliance", 0),
    "wall-3d": ("fsi", "displacement", "The paper's wall in 3D", "Compliance", 0),
}
INTRODUCTION = """<!-- Written by benchmarks/gallery.py. -->
# Gallery

Each demo is one script in `demos/`, run with its default settings on one rank. It opens with its
problem in mathematics and takes `--help`, and `jupytext --to ipynb` turns it into a notebook.

The figure in bold is the true one: that of the final design on a finer mesh, from
[the check](accuracy.md#the-check). In 3D it is still [a little too stiff](accuracy.md).
`python benchmarks/gallery.py demos page` makes this page.
One more demo, [`verification.py`](../demos/verification.py), checks the derivatives.

## The demos"""


def sheet(name, pictures, height=2.8):
    rows = -(-len(pictures) // 3)
    figure = Figure(figsize=(12, height * rows), layout="constrained")
    for number, (title, path) in enumerate(pictures.items(), 1):
        panel = figure.add_subplot(rows, 3, number, title=title)
        panel.imshow(imread(path))
        panel.set_axis_off()
    figure.savefig(IMAGES / name, dpi=100)


def recipe():
    shutil.copy(RESULTS / "recipe.png", IMAGES)


def designs():
    folder = RESULTS.parent / "designs"
    sheet("designs.png", {name: folder / name / "design.png" for name in CASES})


def rules():
    folder = RESULTS.parent / "rules"
    sheet("rules.png", {name: folder / name / "design.png" for name in RULES}, height=3.6)


def demos():
    for name, (command, *_) in DEMOS.items():
        describe(command, run(name, 1, *command.split()))


def page():
    """The gallery, its pictures and that of the README, from the last run of the demos."""
    text = [INTRODUCTION]
    for name, (command, picture, title, value, row) in DEMOS.items():
        report = json.loads((RESULTS / name / "report.json").read_text())
        check = report["check"]
        assert report["converged"] and check, f"{command}: {report['reason']}"
        reported, true = (abs([r["objective"], *r["constraints"]][row]) for r in (report, check))
        sign = -1 if name == "auxetic" else 1  # the others maximise by a minus sign
        reported, true = (f"{sign * number:#.4g}".rstrip(".") for number in (reported, true))
        script, *options = command.split()
        save(Image.open(RESULTS / name / f"{picture}.png"), f"{name}.png", 640)
        text += [
            f"### [{title}](../demos/{script}.py)",
            f"![{title}: the optimised design](images/{name}.png)",
            f"`{' '.join([f'{script}.py', *options])}`",
            f"{value}: **{true}**. The run reports {reported}, "
            f"after {report['evaluations']} solves on {report['cells']:,} cells."
            + ("" if check["agrees"] else " The check warns: the mesh is too coarse."),
        ]
    (IMAGES.parent / "gallery.md").write_text("\n\n".join(text) + "\n")

    part = cutshape.read_mesh(RESULTS / "bracket" / "bracket.step", size=1.5)
    cutshape.plot(cutshape.Cut(cutshape.level_set(part.mesh)).inside, path=RESULTS / "block.png")
    pair = [Image.open(RESULTS / name) for name in ("block.png", "bracket/design.png")]
    both = np.hstack([picture.resize(pair[1].size).convert("RGB") for picture in pair])
    save(Image.fromarray(both), "block-to-part.png", 1400)


def save(picture, name, pixels):
    picture = picture.convert("RGB")
    picture.thumbnail((pixels, pixels), Image.LANCZOS)
    picture.save(IMAGES / name, optimize=True)


PICTURES = {f.__name__: f for f in (recipe, designs, rules, demos, page)}
parser = argparse.ArgumentParser(description="Make the pictures of the manual.")
parser.add_argument("pictures", nargs="+", choices=PICTURES)
IMAGES.mkdir(exist_ok=True)
for picture in parser.parse_args().pictures:
    PICTURES[picture]()
