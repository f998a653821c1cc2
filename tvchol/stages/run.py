"""A fit from its arguments to a finished store: the stages in their order, from wherever the store has got to."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any

from tvchol.engine.dispatch import connected
from tvchol.engine.progress import repeating
from tvchol.engine.workers import check_access, check_versions
from tvchol.errors import DiskFullError, InputError, TooLargeError, warn
from tvchol.results import findings
from tvchol.results.describe import choices_text
from tvchol.results.diagnostics import convergence_problem, diagnostics_table
from tvchol.results.residuals import fit_findings
from tvchol.stages.check import write_check
from tvchol.stages.compiling import FOR_A_FIT, compile_kernels
from tvchol.stages.design import write_design
from tvchol.stages.mending import check_encoding, mend
from tvchol.stages.panel import write_panel
from tvchol.stages.plan import check_plan, make_plan, time_text
from tvchol.stages.request import Options, Request
from tvchol.stages.resume import Remaining, check_writable, remaining
from tvchol.stages.rows import Sampling
from tvchol.store import replace as replacing
from tvchol.store.create import lay_out
from tvchol.store.lease import report_progress
from tvchol.store.location import Location
from tvchol.store.migrate import convert
from tvchol.store.read import Store, Stored
from tvchol.store.write import Writer

_REPORT_SECONDS = 2.0


class Run:
    def __init__(self, request: Request, client: Any) -> None:
        self.request, self.client, self.location, self.tell = request, client, request.location, request.options.tell
        self.status: Callable[[], str] = lambda: "it has just begun"

    def _at(self, stage: str) -> None:
        self.status = lambda: f"{stage}, with 0% of the sampling done"

    @contextmanager
    def _held(self, make_room: Callable[[], None] | None = None) -> Iterator[Writer]:
        """The store, under its lease, and with a report of how far this run is."""
        with replacing.holding(self.location, self.request.header.identity, make_room) as writer:

            def report() -> None:
                with suppress(Exception):
                    report_progress(self.location, writer.token, self.status())

            if self.client is not None:
                check_access(self.client, self.location, writer.token)
            if not self.location.folder:  # where no lock shows that it is running
                report()
            with repeating(report, _REPORT_SECONDS) if self.location.memory is None else nullcontext():
                yield writer

    def _is_replacing(self) -> bool:
        with self.location.failing_to("use"):
            return self.request.options.overwrite and replacing.holds_a_store(self.location)

    def _designed(self, writer: Writer, store: Store | None) -> Store:
        request = self.request
        if store is None:
            self._at("storing the data")
            write_panel(writer, request.header, request.source, request.exog, request.schedule, request.geometry)
        if store is None or "design" not in store.stages:
            self._at("choosing the design")
            write_design(writer, self.client, is_checked=not request.source.is_lazy)
            return writer.store()
        return store

    def _plan(self, store: Store, left: Remaining) -> None:
        """Refuses a run that cannot fit, and says what the others will need."""
        options, location = self.request.options, self.location
        kept = self.request.kept(store.series)
        layouts = [block.layout(len(kept)) for block in store.blocks]
        if len(kept) < len(self.request.asked):
            self.tell(
                f"Draws for all dates would be too large, so {len(kept)} of the {len(self.request.asked)} keep them: "
                f"one in {kept[1] - kept[0]}, up to the last. dates=1 (--dates 1) keeps all."
            )
        if left.rows is not None:
            self.tell(f"Resuming {location}: {(~left.rows).sum()} of {left.rows.size} rows are done.")
        if chosen := choices_text(store.series):
            self.tell(f"Chosen from the data: {chosen}.")
        plan = make_plan(layouts, left.rows, self.client, is_in_memory=location.memory is not None)
        self.tell(str(plan))
        with location.failing_to("use"):
            check_plan(
                plan, location, replacing.own_bytes(location) if location.folder and self._is_replacing() else None
            )
        if self.client is None and not options.dry_run:
            compile_kernels(FOR_A_FIT, self.tell)
        if options.progress or options.dry_run:
            self.tell(time_text(plan, store.header.model, self.client, may_compile=not options.dry_run))

    def _laid_out(self, writer: Writer, left: Remaining) -> None:
        self._plan(store := self._designed(writer, left.store), left)
        if left.rows is None:
            lay_out(writer, self.request.kept(store.series))

    def _in_memory(self) -> Writer:
        return Writer(Location(), "", self.request.header.identity)

    def _replaced(self, stack: ExitStack) -> Writer:
        """The old fit stays until the new one has its design, and is sure of its room."""
        try:
            writer = stack.enter_context(self._held())
            self._laid_out(replacing.beside(writer), Remaining())
        except DiskFullError as error:
            stack.__exit__(type(error), error, None)
            self._laid_out(ready := self._in_memory(), Remaining())
            writer = stack.enter_context(self._held(partial(replacing.remove_arrays, self.location)))
            replacing.take_from_memory(writer, ready.location)
            return writer
        with self.location.failing_to("write to"):
            replacing.promote(writer)
        return writer

    def _continued(self, writer: Writer) -> tuple[Writer, Remaining]:
        left = remaining(self.request)  # another driver may have come and gone since the first look
        if left.store and not left.store.is_current_format:
            self.tell(f"{self.location} was begun by tvchol {left.store.header.version}, and gets today's format.")
            with self.location.failing_to("convert"):
                convert(left.store, replacing.beside(writer), skips_damage=True)
                replacing.promote(writer)
            left = remaining(self.request)
        writer = replace(writer, identity=left.store.identity) if left.store else writer
        if left.store and left.rows is not None:
            check_encoding(left.store)
        if left.store and left.lost:
            mend(self.request, writer, left.store, left.lost)
        try:
            self._laid_out(writer, left)
        except (InputError, TooLargeError):
            if left.rows is None:
                replacing.abandon(writer)
            raise
        return writer, left

    def _complete(self) -> Store:
        with ExitStack() as stack:
            if self._is_replacing():
                writer, left = self._replaced(stack), Remaining()
            else:
                writer, left = self._continued(stack.enter_context(self._held()))
            store, shown = writer.store(), self.request.options.progress
            if (missing := ~store.done if left.rows is None else left.rows).any():
                if "check" in store.stages:
                    writer.commit(stages=[stage for stage in store.stages if stage != "check"])
                sampling = Sampling(store, writer, missing, redone=left.named, is_shown=shown, client=self.client)
                self.status = sampling.status
                sampling.complete()
            self.status = lambda: "checking the residuals, with 100% of the sampling done"
            if note := write_check(writer, self.client):
                self.tell(note)
        warn_of_findings((store := writer.store()).series, None)
        return store

    def store(self) -> Store | None:
        """None after a dry run."""
        left, options, location = remaining(self.request), self.request.options, self.location
        for message in left.store.warnings if left.store else ():
            warn(message)
        if left.store and left.store.header.model != options.model:
            self.tell(f"{location} keeps the model that it was begun with: {left.store.header.model}.")
        if left.is_nothing:
            self.tell(f"{location} already holds this fit, finished.")
            return None if options.dry_run else left.store
        check_writable(location)
        if self.client is not None:
            check_versions(self.client)
            if not self.client.nthreads():
                self.tell("The cluster has no workers yet; waiting for them.")
        if options.dry_run:
            designed = left.store if left.store and "design" in left.store.stages else None
            self._plan(self._designed(self._in_memory(), designed), left)
            return None
        existing = location.folder and location.nearest_folder()
        try:
            return self._complete()
        finally:  # a refusal leaves no empty folder behind
            for folder in (location.folder, *location.folder.parents) if location.folder else ():
                if existing not in folder.parents:
                    break
                with suppress(OSError):
                    folder.rmdir()


def warn_of_findings(stored: Stored, client: Any) -> None:
    if found := findings.for_the_user(fit_findings(stored, client), stored.header.model):
        warn(f"The model misses something in these data. {findings.as_text(found, 'fit')}")


def fitted(data: Any, store: Any, options: Options) -> Stored | None:
    """The series' block of the finished store, or None after a dry run."""
    with connected(options.client) as client, client.as_current() if client else nullcontext():
        if (found := Run(Request.of(data, store, options), client).store()) is None:
            return None
    if problem := convergence_problem(
        diagnostics_table(found.series), found.header.settings, found.location.memory is None
    ):
        warn(problem)
    return found.series
