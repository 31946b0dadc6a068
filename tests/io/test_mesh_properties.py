"""Any mesh, in any layout of any format, comes back as it was; a damaged one is refused."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import Sample, beside, block, corners, inp, measure, msh, saved, xdmf

from cutshape import InputError, read_mesh

pytestmark = pytest.mark.filterwarnings("error:Check the mesh")
seeded = partial(settings, derandomize=True, database=None, deadline=None)
LAYOUTS = st.sets(st.sampled_from(["flat", "split", "offset", "reference", "series"]))
STORAGES = st.sampled_from(["XML", "HDF", "Binary"])


@st.composite
def samples(draw):
    """A distorted block in any units, in any numbering, with a spare node and a few groups."""
    sizes = draw(st.lists(st.integers(1, 3), min_size=2, max_size=3))
    rng, (points, ((_, cells), (_, left))) = (
        np.random.default_rng(draw(st.integers(0, 999))),
        block(sizes),
    )
    points = np.vstack([points + rng.uniform(-0.1, 0.1, points.shape), points[:1] - 5])
    points = (points + draw(st.sampled_from([0, 1e4]))) * draw(st.sampled_from([1, 1e-7, 1e5]))
    order, blocks = rng.permutation(len(points)), []
    for rows, tags in ((cells, [7, 8, 2**31 - 1]), (left, [2, 3])):
        chosen, rows = rng.choice(tags, len(rows)), rng.permuted(np.argsort(order)[rows], axis=1)
        blocks += [(tag, rows[chosen == tag]) for tag in tags if tag in chosen]
    return Sample(points[order], blocks)


def read(name, data):
    with tempfile.TemporaryDirectory() as folder:
        return read_mesh(saved(Path(folder, name), data))


def assert_same(data, sample, tag_of=lambda tag: tag):
    def as_sets(simplices):
        return sorted(sorted(simplex) for simplex in simplices.tolist())

    top = sample.points.shape[1]
    assert len(corners(data, top)) == sum(len(r) for _, r in sample.blocks if r.shape[1] > top)
    for tag, rows in sample.blocks:
        found = corners(data, rows.shape[1] - 1, tag_of(tag))[..., :top]
        assert as_sets(found) == as_sets(sample.points[rows])


@seeded(max_examples=50)
@given(samples(), STORAGES, LAYOUTS, st.booleans())
def test_xdmf_gives_the_mesh_back(sample, storage, layout, mixed):
    writer = partial(xdmf, sample, storage=storage, layout=layout, mixed=mixed)
    assert_same(read("a.xdmf", writer), sample)


@seeded(max_examples=25)
@given(samples(), st.sampled_from([1, 10**9]), st.sampled_from(["\n", "\r\n", ",\n\n"]))
def test_abaqus_gives_the_mesh_back(sample, stride, end):
    data = read("a.inp", inp(sample, stride).replace("\n", end))
    assert_same(data, sample, lambda tag: data.physical_groups[f"G{tag}"].tag)


@seeded(max_examples=8)
@given(samples(), st.sampled_from(["4.1", "4", "2.2"]), st.sampled_from([None, "<u8", "<u4"]))
def test_gmsh_gives_the_mesh_back(sample, version, counts):
    assert_same(read("a.msh", msh(sample, version, counts)), sample)


@seeded(max_examples=40)
@given(
    st.lists(st.integers(-9, 9), min_size=2, max_size=3),
    st.sampled_from([0.25, 0.5, 1]),
    st.sampled_from([1e-6, 1, 1e6]),
)
def test_two_blocks_are_warned_of_just_if_they_meet(shift, spacing, unit):
    dim, origin = len(shift), np.array(shift) / 4
    sample = beside(block([2] * dim), block([2] * dim, origin, spacing))
    common = np.minimum(2, origin + 2 * spacing) - np.maximum(0, origin)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = read("a.inp", inp(sample._replace(points=unit * sample.points)))
    assert measure(data, dim) / (2 * unit) ** dim == pytest.approx(1 + spacing**dim)
    if common.min() < 0 or np.count_nonzero(common) >= dim - 1:
        assert ["occ.fragment" in str(w.message) for w in caught] == [True] * int(common.min() >= 0)


@seeded(max_examples=100)
@given(st.sampled_from(["a.xdmf", "a.inp", "a.msh"]), st.integers(0, 10**6))
def test_a_changed_number_gives_a_mesh_or_a_refusal_in_words(name, seed):
    sample, rng = block([2, 1]), np.random.default_rng(seed)
    text = {"a.xdmf": xdmf(sample, Path(name)), "a.inp": inp(sample)}.get(name)
    if text is None:  # only its counts, so that Gmsh need not start
        lines = msh(sample, "4.1").decode().split("\n")
        row = lines.index(rng.choice(["$Nodes", "$Elements"])) + (step := rng.integers(1, 3))
        words = lines[row].split()
        words[2 * step - 1] = str(int(words[2 * step - 1]) + rng.choice([-1, 1, 10**5, 10**12]))
        with pytest.raises(InputError, match=r"claims [\d,]+ (nodes|elements)|damaged"):
            read(name, "\n".join([*lines[:row], " ".join(words), *lines[row + 1 :]]))
        return
    at = rng.choice([i for i, letter in enumerate(text) if letter.isdigit()])
    new = rng.choice(["", "0", "3", "-1", "1.5", "nan", "x", "9" * 10, "9" * 30, "1 1"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "Check the mesh")
        try:
            assert measure(read(name, text[:at] + new + text[at + 1 :]), 2) > 0
        except InputError as error:
            assert str(error).startswith("Cannot read the mesh"), error
