"""Choosing which variant of an export runs, and keeping the reason whenever that is not the one expected."""

from dataclasses import replace

from ..backends import open_variant, probe, webgpu
from ..backends.base import Backend, Unavailable
from ..choices import BACKENDS, PRECISIONS
from ..errors import PnenError
from ..exports.export_files import Export
from ..exports.implied import with_webgpu
from ..exports.manifest import FAILED, Variant
from .race import fastest_first


def _require_trust(variant: Variant) -> None:
    if variant.check.trusted:
        return
    if variant.check.status == FAILED and variant.precision != "bf16" and variant.backend != "webgpu":  # unasked for
        raise PnenError(f"{variant} failed the accuracy gate")
    raise Unavailable(f"{variant} is below the accuracy gate")


class Selection:
    """Hands out the variants that the user's choices allow, the fastest first."""

    def __init__(self, export: Export, backend: str, precision: str, threads: int | None, strict: bool) -> None:
        for name, value, known in (("backend", backend, BACKENDS), ("precision", precision, PRECISIONS)):
            if value not in ("auto", *known):
                raise ValueError(f"{name} must be auto or one of {', '.join(known)}, got {value!r}")
        export = replace(export, manifest=with_webgpu(export.manifest))
        self.export, self.threads, self.strict = export, threads, strict
        self.problems: list[str] = []
        """What should have worked and did not."""
        self._passed_over: list[str] = []
        self._backend, self._precision, self._raced = backend, precision, False
        if export.problem:
            self.report(export.problem)
        if backend == "tensorrt" and (missing := self._missing_plan(precision)):
            raise PnenError(missing)
        if backend == "auto" and export.wants_plan and (missing := self._missing_plan(precision)):
            self.report(missing)
        self._remaining = self._candidates(backend, precision)  # a list, so that a selection can be pickled

    def report(self, problem: str) -> None:
        """Note a cause for a fallback; in strict mode, refuse to fall back."""
        if self.strict:
            raise PnenError(f"{problem} (strict mode allows no fallback)")
        if problem not in self.problems:
            self.problems.append(problem)

    def open_next(self) -> tuple[Variant, Backend]:
        while self._remaining:
            if self._remaining[0].kernels and not self._raced:  # not sooner: a GPU may serve
                self._remaining, self._raced = fastest_first(self._remaining, self.export), True
            try:
                _require_trust(variant := self._remaining.pop(0))
                if (variant.backend, self._backend) == ("webgpu", "auto"):
                    webgpu.require_gpu()
                return variant, open_variant(variant, self.export.manifest, self.export.folder, self.threads)
            except Unavailable as error:
                if self._is_named_plan(variant):
                    self.report(str(error))
                else:
                    self._passed_over.append(str(error))
            except PnenError as error:
                self.report(str(error))
        # Few variants have a named precision, and the reason that helps may be any one's.
        passed_over = self._passed_over[-1:] if self._precision == "auto" else self._passed_over
        reasons = dict.fromkeys([*self.problems, *passed_over])
        raise PnenError(f"cannot run {self.export.name}: {'; '.join(reasons)}")

    def _is_named_plan(self, variant: Variant) -> bool:
        plan = self.export.manifest.plan if self.export.wants_plan else None
        return plan is not None and (variant.backend, variant.precision) == ("tensorrt", plan.precision)

    def _candidates(self, backend: str, precision: str) -> list[Variant]:
        variants = self.export.manifest.variants
        allowed = [v for v in variants if backend in ("auto", v.backend) and precision in ("auto", v.precision)]
        if not allowed:
            offered = ", ".join(dict.fromkeys(f"{v.backend} {v.precision}" for v in variants))
            wanted = " ".join(choice for choice in (backend, precision) if choice != "auto")
            raise PnenError(f"{self.export.name} was not exported for {wanted}; it has {offered}")
        return [variant for variant in allowed if variant.auto or precision != "auto"]

    def _missing_plan(self, precision: str) -> str | None:
        export, plan = self.export, self.export.manifest.plan
        if plan:
            return None if precision in ("auto", plan.precision) else f"{plan.file.name} is {plan.precision}"
        name = f"{export.name}.plan"
        if (export.folder / name).exists():
            return f"{name} is stale or foreign: {export.name}.json does not list it"
        try:
            probe("tensorrt")
        except PnenError as error:
            return f"{name} does not exist, and {error}"
        return f"{name} does not exist; build it with pnen-export --from {export.name}.json"
