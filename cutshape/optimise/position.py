"""How far a run has got, and the checkpoint of that. Every method is collective."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cutshape import timing
from cutshape.errors import InputError
from cutshape.optimise import checkpoint
from cutshape.optimise import state as states
from cutshape.optimise.history import Iteration
from cutshape.optimise.level import MeshLevel
from cutshape.optimise.model import Point, Progress
from cutshape.optimise.output import Output
from cutshape.optimise.records import changes, restored, stored
from cutshape.optimise.stages import Sharp, Stage
from cutshape.quadrature.rules import Array


@dataclass
class Position:
    """The last accepted design, and the way there.

    Attributes:
        level: The problem on its mesh.
        point: That design, as its stage sees it.
        design: Its level set.
        stop: Why the run has ended, if it has.
    """

    level: MeshLevel
    stage: Stage
    point: Point
    design: Array
    history: list[Iteration]
    stop: Progress

    def changed(self) -> bool:
        """Whether the user has changed an input since the last solve."""
        self.level.follow()
        if isinstance(self.stage, Sharp) and self.stage.model is not self.level.model:
            state, self.stage = self.stage.state, self.level.stages.sharp()
            self.stage.state = state
        return self.stage.model.changed()

    def solve_again(self, names: list[str]) -> bool:
        """Follow a change of the inputs. If it matters, forget a stop, and return True."""
        last, self.point = self.point, self.stage.evaluate()
        self.design = self.stage.design(self.point)
        was = replace(self.history[-1], objective=last.objective, constraints=last.values.tolist())
        if changes([*self.history, was], self.point.objective, self.point.values.tolist(), names):
            self.stop = Progress(None)
            self.stage.forget()
            return True
        return False

    @timing.timed("output", nested=False)
    def save(self, output: Output) -> None:
        """Write the checkpoint and the table of the history."""
        model, (numbers, fields) = (
            self.level.model,
            states.stored(self.stage.state, len(self.design)),
        )
        header = {
            "method": type(self.level.stages.method).__name__,
            "rows": model.rows(),
            "terms": model.terms,
            "evaluations": model.effort.evaluations,
            "state": numbers,
            "stop": {"reason": self.stop.reason, "converged": self.stop.converged},
            "frames": list(output.frames.items()),
        } | stored(self.history)
        last = model.design, {"phi": self.design} | fields
        checkpoint.save(output.checkpoint, header, [*self.level.stored(), last])
        output.table(self.history)

    @classmethod
    def load(cls, level: MeshLevel, output: Output) -> tuple[Self, list[str]]:
        """The saved position, solved for again, and a line for each thing that has changed."""
        stages, model = level.stages, level.model
        saved = checkpoint.Saved(output.checkpoint, model.comm)
        header, fields = saved.header, saved.fields(model.design, 0)
        history = restored(header)
        instead = "To start a new problem from its design, use cutshape.load_design."
        other = f"The checkpoint '{output.checkpoint}' is from a run with"
        if header["method"] != type(stages.method).__name__:
            raise InputError(f"{other} the method {header['method']}. {instead}")
        theirs, ours = np.array(header["rows"]), np.array(model.rows())
        if theirs.shape != ours.shape or not np.allclose(theirs, ours, rtol=1e-9, atol=0):
            raise InputError(f"{other} other constraints or bounds. {instead}")
        if (made := len(saved.meshes) - 1) > level.left:
            raise InputError(f"{other} refinements={made} or more, not {level.left}. {instead}")
        model.set(fields.pop("phi"))
        for number in range(1, made + 1):
            level = level.finer(model.design.parts(fields["split"])[0] > 0)
            stages, model = level.stages, level.model
            fields = saved.fields(model.design, number)
            model.set(fields.pop("phi"))
        stage = stages.layout() if history[-1].stage == "layout" else stages.sharp()
        stage.state = states.restored(stage.state, header["state"] | fields)
        news = stages.resume(stage)
        point = stage.evaluate()
        news += changes(history, point.objective, point.values.tolist(), model.names)
        if header.get("terms", 1) != model.terms:
            news.append(f"The objective is now the greatest of {model.terms} terms.")
        model.effort.evaluations, model.effort.krylov = header["evaluations"], 0
        if news:
            stage.forget()
        stop = header["stop"] if header["stop"]["converged"] and not news else {}
        output.frames = dict(header["frames"])
        output.table(history)
        return cls(level, stage, point, model.values.copy(), history, Progress(None, **stop)), news
