"""A result as a notebook shows it: a table, and a picture of the design."""

import base64
import sys
from collections.abc import Sequence
from html import escape
from pathlib import Path

from cutshape.io.pictures import encoded, plot
from cutshape.optimise.check import Check
from cutshape.optimise.materials import materials
from cutshape.optimise.model import Model
from cutshape.parallel import anywhere, on_root

_DPI = 80


class Portrait:
    """The picture of the design that a model holds now, whatever phi holds later. Collective.

    It is drawn on first use. One rank cannot draw alone, so a parallel job takes the ``file`` that
    the run has drawn. With none, it draws at once if it is in a notebook, and else has no picture.
    """

    def __init__(self, model: Model, file: Path | None) -> None:
        self._model, self._values, comm = model, model.values.copy(), model.comm
        self._png: bytes | None = None
        if comm.size > 1 and file is not None:
            self._png = on_root(comm, f"Reading '{file}'", file.read_bytes)
        elif comm.size > 1 and anywhere(comm, "ipykernel" in sys.modules):
            self._png = self._drawn()

    def png(self) -> bytes | None:
        """The picture, if there is one. This is not collective."""
        if self._png is None and self._model.comm.size == 1:
            self._png = self._drawn()
        return self._png

    def _drawn(self) -> bytes:
        model = self._model
        model.design.read()
        now = model.values.copy()
        try:
            model.set(self._values)
            figure = plot(materials(model))
        finally:
            model.set(now)
        return bytes(model.comm.bcast(None if figure is None else encoded(figure, _DPI)))


def labels_of(model: Model) -> list[str]:
    """The name of each constraint, with its bounds."""
    labels = []
    for name, constraint in zip(model.names, model.constraints, strict=True):
        bounds = {"=": constraint.equals, "≥": constraint.lower, "≤": constraint.upper}
        given = (f"{sign} {bound:.6g}" for sign, bound in bounds.items() if bound is not None)
        labels.append(f"{name} {', '.join(given)}")
    return labels


def as_html(
    verdict: str,
    labels: Sequence[str],
    values: Sequence[float],
    check: Check | None,
    picture: bytes | None,
) -> str:
    """The objective and the constraints, each beside its value in the check."""
    columns = {"Reported": values}
    if check is not None:
        columns["On a finer mesh"] = [check.objective, *check.constraints]
    head = "".join(f"<th>{title}</th>" for title in ("", *columns))
    rows = [
        f"<tr><th>{escape(name)}</th>{''.join(f'<td>{number:.6g}</td>' for number in row)}</tr>"
        for name, *row in zip(["objective", *labels], *columns.values(), strict=True)
    ]
    note = "The design was not checked on a finer mesh." if check is None else check.message
    parts = [
        f"<p><strong>{escape(verdict)}</strong></p>",
        f"<table><tr>{head}</tr>{''.join(rows)}</table>",
        f"<p>{escape(note)}</p>",
    ]
    if picture is not None:
        data = base64.b64encode(picture).decode()
        parts.append(f'<img alt="The design" src="data:image/png;base64,{data}" width="640">')
    else:
        parts.append("<p>For a picture, call cutshape.plot on every rank.</p>")
    return f"<div>{''.join(parts)}</div>"
