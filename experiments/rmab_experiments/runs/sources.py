"""The files behind a user's policy or agent, and whether a cell was run with the same ones."""

import contextlib
import functools
import importlib
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from importlib.machinery import PathFinder
from pathlib import Path

from rmab_baselines.rl.saved import PickleWarning
from rmab_env import InputError
from rmab_env.files.paths import checked_path
from rmab_env.support.errors import shown
from rmab_experiments.evaluate.registry import (
    Builder,
    agent_files,
    builder_of,
    is_learner,
    module_of,
)
from rmab_experiments.runs.processes import WorkerDiedError, in_fresh_process
from rmab_experiments.runs.recording import FileRecorder, Use, digest_of


def _find(name: str) -> Builder | None:
    return None if is_learner(name) else builder_of(name)


class Sources:
    """A policy's files as the run first saw them, so that all its cells run the same code.

    A user's code is loaded only in fresh processes, and never in this one.

    Args:
        check: Refuses a wrong name or a damaged agent, before any work.

    Attributes:
        digest: A hash of the files that the name points to, which goes into its cells' names.
        is_one_file: Whether loading the policy reads no other file of the user's.
    """

    def __init__(self, policy: str, check: Callable[[str], object] = _find) -> None:
        self.policy, self._module = policy, module_of(policy)
        self.is_users = bool(self._module or agent_files(policy))
        self.digest: str | None = None
        self.is_one_file = True
        self._digests: dict[str | tuple[None, str], str | None] = {}
        self._path: list[str] = []
        if not self.is_users:
            check(policy)
            self.is_learner = is_learner(policy)
            return
        try:
            found, warned = in_fresh_process(functools.partial(Sources._load, self), check)
        except WorkerDiedError:
            raise InputError(f"loading {shown(policy)} ended its process") from None
        vars(self).update(vars(found))
        for warning in warned:
            warnings.warn(warning, stacklevel=2)
        importlib.invalidate_caches()  # for `_module_file`

    def _load(self, check: Callable[[str], object]) -> tuple["Sources", list[Warning]]:
        """Runs in a fresh process, which hands back the filled-in object and any warnings."""
        recorder = self._recorder()
        with warnings.catch_warnings(record=True) as caught:
            if self._module:
                check(self.policy)
            self.digest = self._named_digest(recorder)
            if not self._module:  # an agent is hashed before it is read
                check(self.policy)
            self.is_learner = is_learner(self.policy)
        self._digests = {x.module or (None, x.file): x.digest for x in self._others(recorder)}
        self.is_one_file = not self._digests
        self._path = [str(Path(x).absolute()) for x in sys.path]  # the policy may add to it
        # A warning of the user's own class would import their module where it is unpickled.
        kinds = (x.category if x.category is PickleWarning else UserWarning for x in caught)
        return self, [kind(str(x.message)) for kind, x in zip(kinds, caught, strict=True)]

    @contextlib.contextmanager
    def watched(self) -> Iterator[list[Use]]:
        """In a fresh process: refuse other files than these, and list any more that were used."""
        uses: list[Use] = []
        recorder = self._recorder()
        warnings.simplefilter("ignore", PickleWarning)  # it was given where the run was started
        self._check_unchanged(recorder)
        yield uses
        self._check_unchanged(recorder)  # an agent may have been replaced before it was read
        uses += self._others(recorder)

    def first_changed(self, uses: Sequence[Use]) -> str | None:
        """The first of a cell's files that is different here, or missing."""
        for use in uses:
            key = use.module or (None, use.file)
            if key not in self._digests:
                self._digests[key] = digest_of(_module_file(use.module, self._path) or use.file)
            if self._digests[key] != use.digest:
                return use.file
        return None

    def _recorder(self) -> FileRecorder:
        return FileRecorder((self._module or "").partition(".")[0])

    def _check_unchanged(self, recorder: FileRecorder) -> None:
        if self._named_digest(recorder) != self.digest:
            raise InputError(differs(f"the file behind {self.policy}"))

    def _named_digest(self, recorder: FileRecorder) -> str | None:
        if not self._module:
            return "+".join(str(digest_of(checked_path(x))) for x in agent_files(self.policy))
        builder = _find(self.policy)
        if self._module in recorder.modules:
            digest = recorder.modules[self._module].digest
        else:
            digest = digest_of(getattr(sys.modules[self._module], "__file__", None) or "")
        # Cells from 0.2.0 scored such an agent on raw observations, and must not be reused.
        is_normalised = getattr(builder, "keywords", {}).get("statistics")
        return f"{digest}+normalised" if is_normalised else digest

    def _others(self, recorder: FileRecorder) -> list[Use]:
        """The files that the policy has used, apart from those that its name points to."""
        if self._module:
            return [use for use in recorder.uses if use.module != self._module]
        named = [checked_path(file).resolve() for file in agent_files(self.policy)]
        return [use for use in recorder.uses if Path(use.file).resolve() not in named]


def _module_file(module: str | None, path: list[str]) -> str | None:
    """Where an import would find a module. A stored cell names it, so nothing may be imported.

    `importlib.util.find_spec` imports parent packages, and so do some finders, such as setuptools'.
    """
    if not module:
        return None
    editable = (x for x in sys.meta_path if x.__module__.startswith(("__editable__", "editables")))
    try:
        first, *inner = module.split(".")
        found = (finder.find_spec(first, None) for finder in editable)
        spec = PathFinder.find_spec(first, path) or next(filter(None, found), None)
        for name in inner:
            spec = spec and PathFinder.find_spec(name, list(spec.submodule_search_locations or ()))
    except Exception:  # a damaged cell can hold any name
        return None
    return spec.origin if spec else None


def differs(file: str) -> str:
    return (
        f"{file} was changed during the sweep, or is not the same on a worker "
        "as where the sweep was started"
    )
