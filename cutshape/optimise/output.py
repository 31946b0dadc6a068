"""The output folder of a run."""

import io
import os
import re
from itertools import count
from pathlib import Path
from typing import Any

from mpi4py import MPI

from cutshape.errors import InputError
from cutshape.io.files import PathLike, write_whole, writing
from cutshape.io.names import as_label, unused
from cutshape.io.pictures import plot
from cutshape.io.vtk import is_whole, write_series, write_surface, write_vtk
from cutshape.optimise import checkpoint
from cutshape.optimise.history import Iteration
from cutshape.optimise.materials import materials
from cutshape.optimise.model import Model
from cutshape.optimise.records import as_csv, refined
from cutshape.parallel import on_root

_DESIGN = re.compile(r"design(\.png|\.pvtu|(_p\d+)?\.vtu)")
_RESULT = re.compile(
    rf"checkpoint\.cutshape|history\.(csv|png)|series\.pvd|frames|{_DESIGN.pattern}"
)


class Output:
    """Writes the history, checkpoints, frames and pictures. Every method is collective."""

    def __init__(self, folder: PathLike, comm: MPI.Comm, names: list[str]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"output must be the path of a folder, not {folder!r}.")
        self.folder, self._comm, self._names = Path(folder).expanduser(), comm, names
        self.checkpoint = self.folder / checkpoint.FILE_NAME
        self.picture = self.folder / "design.png"
        self._frames: dict[int, str] = {}

    def _on_root(self, work: Any) -> Any:
        return on_root(self._comm, f"Writing to '{self.folder}'", work, InputError)

    def resumable(self) -> bool:
        """Whether the folder holds a checkpoint. Raises if it cannot be written to."""

        def probe() -> bool:
            with writing(self.checkpoint) as draft:
                draft.touch()
                draft.unlink()
            return self.checkpoint.exists()

        return bool(self._on_root(probe))

    def set_aside(self) -> Path | None:
        """Move an earlier run's results into a new folder within this one."""

        def move() -> Path | None:
            found = [path for path in self.folder.iterdir() if _RESULT.fullmatch(path.name)]
            if not found:
                return None
            names = (self.folder / f"earlier-{n}" for n in count(1))
            target = next(name for name in names if not name.exists())
            target.mkdir()
            # The checkpoint goes first: a job killed here must not resume without its frames.
            for path in sorted(found, key=lambda path: path != self.checkpoint):
                path.rename(target / path.name)
            return target

        moved: Path | None = self._on_root(move)
        return moved

    @property
    def frames(self) -> dict[int, str]:
        """The file of each frame, by iteration. Setting it drops those that are gone."""
        return self._frames

    @frames.setter
    def frames(self, frames: dict[int, str]) -> None:
        self._frames = frames
        self._forget_missing()
        self._list_frames()

    def frame(self, model: Model, iteration: int) -> None:
        """Add the current design to the time series."""
        self._forget_missing()
        if iteration not in self._frames:
            path = write_surface(self.folder / "frames" / f"{iteration:05d}", materials(model))
            self._frames[iteration] = path.name
        self._list_frames()

    def _forget_missing(self) -> None:
        frames, folder = self._frames.items(), self.folder / "frames"
        self._frames = self._on_root(lambda: {i: n for i, n in frames if is_whole(folder / n)})

    def _list_frames(self) -> None:
        listed = [(float(i), self.folder / "frames" / name) for i, name in self._frames.items()]
        write_series(self.folder / "series.pvd", listed, self._comm)

    def table(self, history: list[Iteration]) -> None:
        """Write the history."""
        names = self._names
        self._on_root(lambda: write_whole(self.folder / "history.csv", as_csv(history, names)))

    def finish(self, model: Model, history: list[Iteration]) -> None:
        """Write the design with its states, and the pictures."""
        fields: dict[str, Any] = {}
        for i, state in enumerate(model.states):
            name = state.name if state.name not in ("f", *fields) else f"u{i}"
            parts = state.split() if state.ufl_element().is_mixed else [state]
            for k, part in enumerate(parts):
                element = part.ufl_element()
                if not element.is_mixed and not element.is_quadrature:
                    fields[unused(name if part is state else f"{name}_{k}", fields)] = part
        self.frame(model, history[-1].iteration)
        self._on_root(self._remove_design)
        write_vtk(self.folder / "design", phases := materials(model), fields)
        plot(phases, path=self.picture)
        self._on_root(lambda: self._draw(model, history))

    def _remove_design(self) -> None:
        """An earlier stage of this run, on other ranks, left files that none would replace."""
        for path in list(self.folder.iterdir()):
            if _DESIGN.fullmatch(path.name):
                path.unlink()

    def _draw(self, model: Model, history: list[Iteration]) -> None:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(6.4, 1.2 + 2 * (1 + len(model.names))), layout="constrained")
        axes = figure.subplots(1 + len(model.names), sharex=True, squeeze=False)[:, 0]
        series = zip(*([record.objective, *record.constraints] for record in history), strict=True)
        for panel, name, values in zip(axes, ["objective", *model.names], series, strict=True):
            panel.plot([record.iteration for record in history], values, marker=".", markersize=3)
            panel.yaxis.label.update(as_label(name))
            panel.grid(alpha=0.3)
            if min(values) > 0 and max(values) > 20 * min(values):
                panel.set_yscale("log")
        for source, bound in zip(model.source, model.bound, strict=True):
            axes[1 + source].axhline(bound, color="black", linestyle="--", linewidth=0.8)
        marks: dict[str, Any] = {}
        for panel in axes[::-1]:
            if relaxed := sum(record.stage == "layout" for record in history):
                marks["layout stage"] = panel.axvspan(0, relaxed - 0.5, color="0.9", zorder=0)
            for first in refined(history):
                marks["finer mesh"] = panel.axvline(first - 0.5, color="0.4", linestyle=":")
        if marks:
            axes[0].legend(marks.values(), marks)
        axes[-1].set_xlabel("iteration")
        figure.savefig(picture := io.BytesIO(), format="png", dpi=110)
        write_whole(self.folder / "history.png", picture.getvalue())
