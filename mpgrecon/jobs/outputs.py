"""The one way in which a command writes: claim each name, do the work, then publish.

A lock tells other runs early that a name is taken. The output and its companions are written under
hidden names, and the claims are checked again. Without --force, each then gets its name by a hard
link or an exclusive creation, so only one run succeeds even if a live lock was taken for dead.
"""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from ..compat.finder import keep_moved_names
from ..errors import InputError
from ..io import atomic
from ..io.formats import split_ending
from .locks import Locks
from .protection import Inputs, require_free, require_replaceable

log = logging.getLogger(__name__)
keep_moved_names(__name__)

Store = Callable[[Path], None]  # writes a file's content straight to the path that it is given


class Outputs:
    """The files that one job makes. As a context, it gives up its locks at the end.

    With `force`, earlier files are replaced, unless they are `inputs` or raw scans. `option` is
    the one that names the outputs, and `simulating` allows a simulated scan to be replaced.
    """

    def __init__(
        self, inputs: Inputs, force: bool, option: str = "-o", *, simulating: bool = False
    ) -> None:
        self.inputs, self.force, self.option, self.simulating = inputs, force, option, simulating
        self.locks = Locks()
        self._may_replace: dict[Path, bool] = {}

    def __enter__(self) -> "Outputs":
        return self

    def __exit__(self, *failure: object) -> None:
        self.locks.release()

    def lock(self, path: Path) -> None:
        """Refuse at once an output that another run is making. --force goes on regardless."""
        atomic.require_writable(path, self.option)
        if self.try_lock(path):
            atomic.remove_partials(path)
        elif self.force:
            log.warning("another run is making %s too; the one that ends last will have it", path)
        else:
            raise InputError(
                f"another run is making {path}",
                f"wait for it, choose another output with {self.option}, or go on regardless with "
                "--force",
            )

    def try_lock(self, path: Path) -> bool:
        """Whether the name is now this job's alone."""
        with atomic.explained(path, self.option):
            return self.locks.take(path)

    def holds(self, path: Path) -> bool:
        """Whether this job has a name's lock."""
        return atomic.hidden(path, "lock") in self.locks.held

    def claim(self, path: Path, *, replace: bool = False) -> None:
        """Refuse a place that must not be written. `replace` stands in for --force."""
        self._may_replace[path] = replace = replace or self.force
        require_free(
            path, self.inputs, replace, probe=False, option=self.option, simulating=self.simulating
        )

    def reserve(self, path: Path) -> None:
        """Lock and claim an output that has no companions."""
        self.claim(path)  # first without waiting, or making folders
        self.lock(path)
        self.claim(path)

    def write(self, path: Path, store: Store, companions: dict[Path, Store] | None = None) -> None:
        """Write a claimed output and its companions. None gets its name before all are whole."""
        stores = {path: store} | (companions or {})
        with ExitStack() as stack:
            partials = {name: stack.enter_context(atomic.staged(name)) for name in stores}
            for name, partial in partials.items():
                with atomic.explained(name, self.option):
                    stores[name](partial)
                    atomic.flush(partial)
            self._publish(path, partials)

    def _publish(self, main: Path, partials: dict[Path, Path]) -> None:
        # A new output comes last, so that one which exists has its companions. One that replaces
        # another comes first, so that no report speaks for a volume that is not yet there.
        order = list(partials) if os.path.lexists(main) else list(reversed(partials))
        added: list[Path] = []
        try:
            for name in partials:
                self._require_still_free(name)
            for name in order:
                is_new = not os.path.lexists(name)
                self._rename(partials[name], name)
                added += [name] * is_new
        except InputError as error:
            for name in [] if main in added else added:
                atomic.remove(name)
            raise self._kept_aside(main, partials[main], error) from None

    def _require_still_free(self, path: Path) -> None:
        require_replaceable(path, self.inputs, self.option, simulating=self.simulating)
        if os.path.lexists(path) and not self._may_replace[path]:
            raise _appeared(path)

    def _rename(self, partial: Path, path: Path) -> None:
        with atomic.explained(path, self.option):
            try:
                (atomic.rename_over if self._may_replace[path] else atomic.rename_new)(
                    partial, path
                )
            except FileExistsError:
                raise _appeared(path) from None

    def _kept_aside(self, path: Path, partial: Path, error: InputError) -> InputError:
        """The work is not thrown away for want of its name."""
        cause = error.cause
        if not partial.exists():
            return InputError(cause, f"{path} is written, but not all that goes beside it")
        stem, ending, _ = split_ending(path)
        stem, ending = (stem, ending) if ending else (path.stem, path.suffix)
        kept = path.with_name(f"{stem}.kept-{atomic.unique()}{ending}")
        with atomic.explained(kept, self.option):
            atomic.rename_new(partial, kept)
        return InputError(cause, f"the result is kept as {kept}, for you to rename")


def _appeared(path: Path) -> InputError:
    return InputError(f"{path} appeared during the run and is not replaced", "choose another name")
