"""The steps that follow the model. One that fails costs only itself."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from wrom_hpc.errors import Interrupted, WromError, describe
from wrom_hpc.folder.results import save_unfinished
from wrom_hpc.offline.session import Session
from wrom_hpc.offline.verdict import Evidence, judged
from wrom_hpc.online.data import ModelData
from wrom_hpc.runtime.collective import abort_if_alone, on_root
from wrom_hpc.runtime.supervisor import Supervisor


class Steps:
    """Keeps track of what an unfinished run lacks. All methods are collective.

    Attributes:
        missing: the steps that are yet to succeed.
    """

    def __init__(
        self,
        session: Session,
        supervisor: Supervisor,
        evidence: Evidence,
        first: Sequence[str],
        mesh_samples: int,
    ) -> None:
        """`first` are the names of the steps that improve the model."""
        self._session, self._supervisor, self._evidence = session, supervisor, evidence
        study, self._failures = session.study, dict[str, str]()
        wanted = {
            **dict.fromkeys(first, True),
            "samples": study.statistics.samples,
            "extremes": study.statistics.samples and study.validation.samples,
            "refinement": mesh_samples,
            "statistics": study.statistics.samples,
            "fields": study.statistics.samples,
            "basis": True,
            "report": True,
        }
        self.missing = [name for name, is_wanted in wanted.items() if is_wanted]
        self._saved = Path()

    @property
    def has_failed(self) -> bool:
        return bool(self._failures)

    @contextmanager
    def attempt(self, name: str, phase: str = "") -> Iterator[None]:
        """Run a step in its phase. If it fails on all ranks, note that and go on."""
        self._supervisor.stop_if_asked()
        try:
            with (
                abort_if_alone(self._session.team.world),
                self._session.progress.phase(phase or name),
            ):
                yield
        except Interrupted:
            raise
        except Exception as error:
            self._failures[name] = describe(error)
        else:
            self.missing.remove(name)
        self._session.stop.hold(False)

    def marked(self, model: ModelData, but: str = "") -> ModelData:
        """The model, with a first warning that says what is missing, if anything is."""
        if not (missing := [name for name in self.missing if name != but]):
            return model
        causes = "".join(f"; {name} failed: {cause}" for name, cause in self._failures.items())
        sentence = f"the run is unfinished, and lacks its {', '.join(missing)}; "
        sentence += "the same command resumes it"
        return replace(model, warnings=(sentence + causes, *model.warnings))

    def judged(self, model: ModelData, statistics: dict[str, Any] | None = None) -> ModelData:
        """The model with its warnings."""
        doubts = self._session.team.world.bcast(self._session.doubts)
        return judged(model, replace(self._evidence, doubts=doubts, statistics=statistics))

    def save(self, model: ModelData, statistics: dict[str, Any] | None = None) -> None:
        session, marked = self._session, self.marked(self.judged(model, statistics))
        with session.progress.phase("output"):
            self._saved = on_root(
                session.team.world, lambda: save_unfinished(session.directory, marked)
            )

    def raise_failures(self) -> None:
        if self._failures:
            causes = "; ".join(f"{name} failed: {cause}" for name, cause in self._failures.items())
            raise WromError(
                f"{causes}. The model is saved as {self._saved}, but the run is unfinished, and "
                f"lacks its {', '.join(self.missing)}"
            )
