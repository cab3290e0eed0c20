"""`affineflow run`: from a study file to tables and a report."""

import hashlib
import tempfile
import warnings
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from affineflow.cli import EXIT_NOT_VERIFIED, _terminal
from affineflow.errors import InputError, NotVerifiedWarning

if TYPE_CHECKING:
    from affineflow.report.findings import Findings
    from affineflow.studies.files import Study

_STORE, _REPORT = "sweep.sqlite", "report.html"
_EXIT_INTERRUPTED = 130


class Format(StrEnum):
    csv = "csv"
    parquet = "parquet"
    xlsx = "xlsx"


def run(
    study: Annotated[Path, typer.Argument(help="The study file, in TOML.", show_default=False)],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The folder for the results, else STUDY-results.")
    ] = None,
    format: Annotated[Format, typer.Option(help="The tables' format.", case_sensitive=False)] = Format.csv,
    report: Annotated[bool, typer.Option("--report", help=f"Also write {_REPORT}, one offline page.")] = False,
    workers: Annotated[int | None, typer.Option(min=1, help="Local processes, else all cores if that pays.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")] = None,
    restart: Annotated[bool, typer.Option("--restart", help="Drop a sweep's stored scenarios first.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Only look for mistakes in the study file.")] = False,
) -> None:
    """Run a study file and write its tables. A sweep that was stopped resumes.

    Exit codes: 0 if every range is proven, whether or not the limits hold; 2 for bad input; 3 if one is not verified.
    """
    if scheduler is not None and workers is not None:
        raise InputError("A Dask scheduler brings its own workers: give --scheduler or --workers, not both")
    with _terminal.importing():
        from affineflow.report.reports import findings_of, scope_of
        from affineflow.studies import SweepResult
        from affineflow.studies.files import read_study

    with _terminal.explaining_waits(), warnings.catch_warnings():
        warnings.simplefilter("ignore", NotVerifiedWarning)
        plan = read_study(study)
        _terminal.say(plan.title, bold=True)
        for note in plan.notes:
            _terminal.say(f"Note: {note}", err=True)
        if check:
            _terminal.say(f"{study} has no mistakes.")
            return
        folder, sections = _Folder(output or Path(f"{study.stem}-results"), format, plan), []
        if restart:
            folder.drop_store()
        for kind in plan.kinds:
            try:
                result = plan.run(kind, store=folder.path / _STORE, workers=workers, scheduler=scheduler)
            except KeyboardInterrupt:
                _terminal.say("Stopped." + " The same command resumes the sweep." * (kind == "sweep"), err=True)
                raise typer.Exit(_EXIT_INTERRUPTED) from None
            except InputError as error:
                hint = " --restart does the first." * ("holds another study" in str(error))
                raise InputError(f"{study}, [{kind}]: {error}{hint}") from error
            if isinstance(result, SweepResult) and result.resumed:
                _terminal.say(f"Resumed with {result.resumed:,} of {len(result.scenarios):,} scenarios done.")
            sections.append(findings_of(plan.net, result, plan.confirm, plan.only))
            _terminal.show(sections[-1])
            folder.write_tables(sections[-1])
            if isinstance(result, SweepResult):
                result.write(folder.table("ranges"))
        scope = "" if plan.only else scope_of(plan.net)
        _terminal.say(f"\n{scope}".rstrip(), dim=True)
        folder.finish(sections, scope, report)
    if not all(section.verified for section in sections):
        raise typer.Exit(EXIT_NOT_VERIFIED)


class _Folder:
    """The results' folder, which remembers what this run wrote."""

    def __init__(self, path: Path, format: Format, study: "Study") -> None:
        self.path, self._format, self._study = path, format, study
        self._written = {_STORE}
        try:
            # The folder comes with its first file, but a place that takes none is found before the study runs.
            nearest = next(folder for folder in (path, *path.absolute().parents) if folder.exists())
            if not nearest.is_dir():
                raise InputError(f"--output must name a folder, and {nearest} is a file")
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(f"Cannot write to the folder {path}: {error.strerror or error}") from error
        for file in study.files:
            if file.suffix == f".{format}" and file.resolve().parent == path.resolve():
                raise InputError(f"A table in {path} could replace the input {file.name}: choose another --output")

    def _delete(self, *names: str) -> None:
        for name in names:
            try:
                (self.path / name).unlink(missing_ok=True)
            except OSError as error:
                raise InputError(f"Cannot delete {self.path / name}: {error.strerror or error}") from error

    def drop_store(self) -> None:
        self._delete(_STORE, f"{_STORE}-wal", f"{_STORE}-journal")

    def table(self, name: str) -> Path:
        self._written.add(f"{name}.{self._format}")
        return self.path / f"{name}.{self._format}"

    def write_tables(self, findings: "Findings") -> None:
        from affineflow.studies import write_table

        # If this run stops half way, an earlier verdict must not seem to speak of its tables.
        self._delete(f"verdict.{self._format}")
        for name, frame in findings.files.items():
            write_table(frame, self.table(name))

    def finish(self, sections: list["Findings"], scope: str, report: bool) -> None:
        import pandas as pd

        from affineflow.studies import write_table

        rows = [(x.kind, x.verdict.status, x.verified, f"{x.verdict.word}. {x.verdict.headline}") for x in sections]
        write_table(pd.DataFrame(rows, columns=["study", "verdict", "verified", "summary"]), self.table("verdict"))
        _terminal.say(f"Wrote {len(self._written) - 1} tables to {self.path}")
        if report:
            self._write_report(sections, scope)
        ours = {f".{format}" for format in Format}
        found = {file.name for file in self.path.iterdir() if file.suffix in ours or file.name == _REPORT}
        if older := sorted(found - self._written):
            names = ", ".join(older[:5]) + ", …" * (len(older) > 5)
            _terminal.say(f"Note: these files there are not from this run: {names}", err=True)

    def _write_report(self, sections: list["Findings"], scope: str) -> None:
        from affineflow.report.page import write_page
        from affineflow.report.reports import facts_of

        study, facts = self._study, facts_of(self._study.net)
        facts["Options of runpp"] = ", ".join(f"{name} = {value}" for name, value in study.options.items())
        for file in study.files:
            with file.open("rb") as stream:
                facts[f"File {file.name}"] = f"SHA-256 {hashlib.file_digest(stream, 'sha256').hexdigest()}"
        facts |= {f"Note {number}": note for number, note in enumerate(study.notes, 1)}
        write_page(self.path / _REPORT, study.title, sections, facts, scope=scope, source=study.text)
        self._written.add(_REPORT)
        _terminal.say(f"Wrote the report {self.path / _REPORT}")
