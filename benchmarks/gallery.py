"""Make the pictures of the manual from the results of the other benchmarks, running any demo
that they leave out.

python benchmarks/gallery.py wheel recipe designs rules bracket demos classes
"""

import argparse
import shutil

import numpy as np
from cases import CASES, RULES
from matplotlib.figure import Figure
from matplotlib.image import imread
from PIL import Image
from runs import HERE, RESULTS, describe, run

IMAGES = HERE.parent / "docs" / "images"


def sheet(name, pictures, height=2.8):
    rows = -(-len(pictures) // 3)
    figure = Figure(figsize=(12, height * rows), layout="constrained")
    for number, (title, path) in enumerate(pictures.items(), 1):
        panel = figure.add_subplot(rows, 3, number, title=title)
        panel.imshow(imread(path))
        panel.set_axis_off()
    figure.savefig(IMAGES / name, dpi=100)


def wheel():
    shutil.copy(RESULTS / "wheel" / "design.png", IMAGES / "wheel.png")


def recipe():
    shutil.copy(RESULTS / "recipe.png", IMAGES)


def designs():
    folder = RESULTS.parent / "designs"
    sheet("designs.png", {name: folder / name / "design.png" for name in CASES})


def rules():
    folder = RESULTS.parent / "rules"
    sheet("rules.png", {name: folder / name / "design.png" for name in RULES}, height=3.6)


def bracket():
    shutil.copy(RESULTS.parent / "bracket" / "design.png", IMAGES / "bracket.png")


def demos():
    pictures = {}
    for demo in ("heat_sink", "two_loads", "stress"):
        run(demo, 1, demo)
        pictures[f"{demo}.py"] = RESULTS / demo / "design.png"
    pictures["fsi.py --dim 2: the flow"] = RESULTS / "fsi-2d" / "flow.png"
    pictures["fsi.py: the solid"] = RESULTS / "fsi-3d" / "displacement.png"
    pictures["fsi.py: the flow"] = RESULTS / "fsi-3d" / "flow.png"
    sheet("demos.png", pictures)


def classes():
    """Each picture is a row of demos, given by their options, at one height."""
    rows = {
        "eigenvalues": ("design", 260, ["frequency", "buckling"]),
        "cells": ("tiled", 450, ["unit_cell --goal bulk", "unit_cell --goal poisson"]),
        "pulse": ("design", 360, ["pulse"]),
        "two-materials": ("design", 520, ["two_materials"]),
        "discontinuous": ("displacement", 460, ["discontinuous"]),
    }
    for name, (picture, height, commands) in rows.items():
        parts = []
        for number, command in enumerate(commands):
            describe(command, run(f"{name}-{number}", 1, *command.split()))
            part = Image.open(RESULTS / f"{name}-{number}" / f"{picture}.png").convert("RGB")
            parts.append(part.resize((part.width * height // part.height, height), Image.LANCZOS))
        Image.fromarray(np.hstack(parts)).save(IMAGES / f"{name}.png")


PICTURES = {f.__name__: f for f in (wheel, recipe, designs, rules, bracket, demos, classes)}
parser = argparse.ArgumentParser(description="Make the pictures of the manual.")
parser.add_argument("pictures", nargs="+", choices=PICTURES)
IMAGES.mkdir(exist_ok=True)
for picture in parser.parse_args().pictures:
    PICTURES[picture]()
