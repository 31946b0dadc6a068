"""The record of each iteration, as a line, in a table and in a checkpoint."""

import csv
import io
from bisect import bisect
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

from cutshape.io.names import as_cell, on_one_line
from cutshape.optimise.history import Iteration

COLUMNS = ("iteration", "objective", "step", "seconds", "evaluations", "krylov")
"""The columns of the history. Those of the constraints come after the objective."""


def stored(history: Sequence[Iteration]) -> dict[str, Any]:
    """The entries of a checkpoint's header that hold the history."""
    keys = ("constraints", *COLUMNS)
    records = [{k: v for k, v in vars(record).items() if k in keys} for record in history]
    entries = {"history": records, "layout": sum(record.stage == "layout" for record in history)}
    return entries | ({"refined": firsts} if (firsts := refined(history)) else {})


def restored(header: Mapping[str, Any]) -> list[Iteration]:
    """The inverse of `stored`."""
    return [
        Iteration(
            **record,
            stage="layout" if number < header.get("layout", 0) else "sharp",
            refinements=bisect(header.get("refined", ()), number),
        )
        for number, record in enumerate(header["history"])
    ]


def refined(history: Sequence[Iteration]) -> list[int]:
    """The first iteration on each finer mesh."""
    return [new.iteration for old, new in pairwise(history) if new.refinements > old.refinements]


def as_csv(history: Sequence[Iteration], names: Sequence[str]) -> bytes:
    """The history as a table, with every digit. Two stages or several meshes add a column."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    more = ["stage"] * (history[0].stage == "layout") + ["refinements"] * bool(refined(history))
    titles = [*COLUMNS[:2], *map(as_cell, names), *COLUMNS[2:]]
    titles += [title + "_" * (title in names) for title in more]
    # Some spreadsheets also end a cell at these, and would evaluate what follows.
    quoted = any(mark in name for name in names for mark in ";\t\r")
    quoting = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    (quoting if quoted else writer).writerow(titles)
    for record in history:
        row = [getattr(record, column) for column in (*COLUMNS, *more)]
        writer.writerow([*row[:2], *record.constraints, *row[2:]])
    return text.getvalue().encode()


def progress(record: Iteration, names: Sequence[str], elapsed: float) -> str:
    """A line that makes sense by itself, wherever it lands in a log."""
    minutes, seconds = divmod(round(elapsed), 60)
    values = zip(["objective", *names], [record.objective, *record.constraints], strict=True)
    return "  ".join(
        [
            f"iteration {record.iteration:3d}",
            *(f"{on_one_line(name)} {value:<#9.6g}" for name, value in values),
            f"step {record.step:.2f}",
            f"{record.seconds:5.2f} s/it",
            f"elapsed {minutes // 60}:{minutes % 60:02d}:{seconds:02d}",
            *(["(layout)"] if record.stage == "layout" else []),
            *([f"(refinement {record.refinements})"] if record.refinements else []),
        ]
    )


def changes(
    history: Sequence[Iteration], objective: float, values: list[float], names: Sequence[str]
) -> list[str]:
    """A line for each functional whose value for the last design is not the recorded one."""
    columns = zip(*([record.objective, *record.constraints] for record in history), strict=True)
    labels = ["The objective", *(f"The constraint {name}" for name in names)]
    return [
        f"{label} was {past[-1]:.6g}, and is now {now:.6g}."
        for label, past, now in zip(labels, columns, [objective, *values], strict=True)
        # The second term is for a value that has been driven to zero.
        if abs(now - past[-1]) > 1e-4 * abs(past[-1]) + 1e-6 * max(map(abs, past))
    ]
