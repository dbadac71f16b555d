"""The commands that learn from past data."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import treesurr
from treesurr.cli import flags, options
from treesurr.cli.console import tell, working
from treesurr.errors import TreesurrError, check_choice, check_number, holding
from treesurr.files import check_can_write_in, write_file
from treesurr.report.findings import Finding
from treesurr.settings import AlternativesSettings, LearnerFlags, ReadingSettings, StudySettings

if TYPE_CHECKING:
    from treesurr.workflow.run import Submission

# --------------------------------------------------------------------------------------------------
# The commands that learn from past data.
# --------------------------------------------------------------------------------------------------

Verbose = Annotated[
    bool, Option("--verbose", "-v", help="Also print the comparison and the diagnostics.")
]
Folds = Annotated[
    int | None, Option(min=2, help="The number of cross-fitting folds.  [default: 5]")
]
Method = Annotated[str | None, Option(help="The method of learning, as for treesurr fit.")]
TableOrCsv = Annotated[str, Option("--format", help="table or csv.")]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Draw a .svg, .pdf or .png.")]
Folder = Annotated[Path, Option("--out", "-o", metavar="DIR", help="The folder to write.")]


def demo(
    out: Folder = Path("treesurr-demo"),
    survival: Annotated[
        bool, Option("--survival", help="Use a simulated trial of time to death instead.")
    ] = False,
    force: options.Force = False,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    verbose: Verbose = False,
) -> None:
    """Learn and evaluate an endpoint on a real trial, Tennessee STAR."""
    with working(scheduler), holding() as cautions:
        from treesurr.workflow.run import demo

        report = _report(demo(out, survival=survival, force=force, n_jobs=jobs), cautions, verbose)
    if survival:
        print("This trial is simulated. It describes no real treatment and no real people.\n")
    print(report, flush=True)
    tell(f'\nWrote "{out}". Open "{out / "dossier.pdf"}".')
    tell(f'To try changes, edit "{out / "study.toml"}" and give it to: treesurr run')


def _report(submission: "Submission", untold: list[Finding], verbose: bool) -> str:
    """The text to print. The cautions that it holds are taken from `untold`, so each comes once."""
    untold[:] = [text for text in untold if text not in submission.endpoint.record.cautions]
    return str(submission) if verbose else submission.summary


@flags.taking(reading=ReadingSettings)
def init(
    data: Annotated[Path, Argument(metavar="DATA", help="A table of subjects, or of visits.")],
    *,
    out: Annotated[Path, Option("--out", "-o", help="The file to write.")] = Path("study.toml"),
    force: options.Force = False,
    reading: dict[str, Any],
) -> None:
    """Write a study file to fill in, listing a table's columns."""
    with working():
        from treesurr.study.template import starter_study_file

        options.check_not_an_input(out, data)
        if out.exists() and not force:
            raise TreesurrError(
                f'"{out}" exists. Choose another --out, or replace it with --force.'
            )
        write_file(out, starter_study_file(data, out, reading))
    tell(f'Wrote "{out}". Fill in the roles, then: treesurr run {out}')


def run(
    study: Annotated[Path, Argument(metavar="STUDY", help="A study file.")],
    out: Folder = Path("submission"),
    force: options.Force = False,
    font: options.Font = None,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    verbose: Verbose = False,
) -> None:
    """Learn, compare and lock an endpoint, and write its submission."""
    with working(scheduler), holding() as cautions:
        from treesurr.workflow.run import run

        report = _report(run(study, out, force=force, font=font, n_jobs=jobs), cautions, verbose)
    print(report, flush=True)
    tell(f'\nWrote "{out}". Open "{out / "dossier.pdf"}".')


@flags.taking(roles=StudySettings, learner=LearnerFlags, reading=ReadingSettings)
def fit(
    source: options.Input,
    *,
    out: Annotated[Path, Option("--out", "-o", metavar="FILE", help="The endpoint file to write.")],
    method: Annotated[
        str | None,
        Option(
            help="adjusted-tree, point-table, stated, bound-tree, sampling-tree, …  "
            "[default: the study file's, or bound-tree]"
        ),
    ] = None,
    roles: dict[str, Any],
    learner: dict[str, Any],
    seed: options.Seed = None,
    force: options.Force = False,
    reading: dict[str, Any],
) -> None:
    """Learn one endpoint and lock it in a file."""
    with working():
        described = flags.described_by(source, roles, reading)
        options.check_not_an_input(out, source, of=described)
        check_can_write_in(out.parent)
        from treesurr.workflow.job import prepare, stated_text

        if (rule := learner.get("rule")) is not None:
            options.check_not_an_input(out, Path(rule[:200]))
            # A shell passes on the \n of a text on one line as two characters.
            learner["rule"] = stated_text(
                rule.replace("\\n", "\n") if ": " in rule else rule, Path()
            )
        method = method or ("stated" if rule else None)
        job = prepare(described, source.parent, method, **learner, random_state=seed)
        endpoint = job.learner.fit(job.study).endpoint_
        endpoint.save(out, force=force)
    print(endpoint)
    tell(f'Wrote "{out}".')


@flags.taking(roles=StudySettings, reading=ReadingSettings)
def compare(
    source: options.Input,
    *,
    roles: dict[str, Any],
    methods: Annotated[
        str | None,
        Option(metavar="A,B", help="The methods to compare.  [default: the study file's, or all]"),
    ] = None,
    folds: Folds = None,
    holdout: Annotated[
        float | None,
        Option(
            min=0.05,
            help="Hold out this share of subjects, such as 0.3, in place of cross-fitting.",
        ),
    ] = None,
    validation: Annotated[
        Path | None, Option(help="Evaluate on this separate randomized trial.")
    ] = None,
    form: Annotated[str, Option("--format", help="table, csv or json.")] = "table",
    plots: Annotated[
        Path | None, Option(metavar="DIR", help="Draw effects.svg, risk.svg and sizes.svg.")
    ] = None,
    seed: options.Seed = None,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    reading: dict[str, Any],
) -> None:
    """Compare trees, point tables and formulas on held-out subjects."""
    with working(scheduler):
        check_choice("--format", form, ["table", "csv", "json"])
        if plots is not None:
            check_can_write_in(plots)
        described = flags.described_by(source, roles, reading)
        from treesurr.workflow.job import prepare

        comparison = prepare(described, source.parent, random_state=seed).compare(
            jobs,
            methods=flags.names(methods),
            n_folds=folds,
            holdout=holdout,
            validation=validation and validation.resolve(),
            sizes=plots is not None,
        )
        if plots is not None:
            treesurr.plot_effects(comparison, plots / "effects.svg")
            treesurr.plot_risk(comparison, plots / "risk.svg")
            if comparison.by_size:
                treesurr.plot_sizes(comparison, plots / "sizes.svg")
    if form == "csv":
        print(comparison.table.to_csv(index=False, lineterminator="\n"), end="")
    else:
        print(comparison if form == "table" else json.dumps(comparison.to_dict(), indent=2))


@flags.taking(roles=StudySettings, wishes=AlternativesSettings, reading=ReadingSettings)
def alternatives(
    source: options.Input,
    *,
    wishes: dict[str, Any],
    lock: Annotated[
        int | None, Option(min=1, metavar="ROW", help="Lock this row's rule in the file --out.")
    ] = None,
    out: Annotated[
        Path | None, Option("--out", "-o", metavar="FILE", help="The endpoint file to write.")
    ] = None,
    roles: dict[str, Any],
    method: Annotated[
        str | None,
        Option(
            help="adjusted-tree, bound-tree or point-table.  "
            "[default: the study file's, or adjusted-tree]"
        ),
    ] = None,
    folds: Folds = None,
    form: Annotated[str, Option("--format", help="table, csv or json.")] = "table",
    seed: options.Seed = None,
    force: options.Force = False,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    reading: dict[str, Any],
) -> None:
    """List the smallest sets of measurements that will do."""
    with working(scheduler):
        check_choice("--format", form, ["table", "csv", "json"])
        if (lock is None) != (out is None):
            raise TreesurrError("To lock a row, give both --lock ROW and --out FILE.")
        if out is not None:
            check_can_write_in(out.parent)
        described = flags.described_by(source, roles, reading)
        options.check_not_an_input(out, source, of=described)
        from treesurr.workflow.job import prepare

        method = method or (None if described.endpoint else "adjusted-tree")
        job = prepare(described, source.parent, method, random_state=seed)
        found = job.alternatives(jobs, n_folds=folds, **wishes)
        if lock and out:
            check_number("--lock", lock, 1, len(found.endpoints), whole=True)
            found.endpoints[lock - 1].save(out, force=force)
    if form == "csv":
        print(found.to_csv(), end="")
    else:
        print(found if form == "table" else json.dumps(found.to_dict(), indent=2))
    if lock:
        tell(f'Locked row {lock} in "{out}". To read it with its cautions: treesurr show {out}')


@flags.taking(roles=StudySettings, reading=ReadingSettings)
def landmarks(
    source: options.Input,
    *,
    at: Annotated[
        str | None, Option(metavar="90,365", help="Other landmarks.  [default: the study file's]")
    ] = None,
    roles: dict[str, Any],
    method: Method = None,
    folds: Folds = None,
    form: TableOrCsv = "table",
    plot: Plot = None,
    seed: options.Seed = None,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    reading: dict[str, Any],
) -> None:
    """Compare landmark times by the share of the effect shown."""
    with working(scheduler):
        check_choice("--format", form, ["table", "csv"])
        if plot is not None:
            check_can_write_in(plot.parent)
        described = flags.described_by(source, roles, reading)
        from treesurr.workflow.job import prepare

        times = [flags.number(time) for time in flags.names(at)] or None
        job = prepare(described, source.parent, method, random_state=seed)
        found = job.compare_landmarks(jobs, times, folds)
        if plot is not None:
            treesurr.plot_landmarks(found, plot)
    print(found.to_csv() if form == "csv" else f"{found}\n", end="")


@flags.taking(roles=StudySettings, reading=ReadingSettings)
def timing(
    source: options.Input,
    *,
    sets: Annotated[
        list[str] | None,
        Option(
            "--timing",
            metavar="NAME=A,B",
            help="A named set of measurements. Repeat the option for each set.",
        ),
    ] = None,
    roles: dict[str, Any],
    method: Method = None,
    folds: Folds = None,
    form: TableOrCsv = "table",
    plot: Plot = None,
    seed: options.Seed = None,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    reading: dict[str, Any],
) -> None:
    """Compare sets of measurements by effect shown and sample size."""
    with working(scheduler):
        check_choice("--format", form, ["table", "csv"])
        if plot is not None:
            check_can_write_in(plot.parent)
        described = flags.described_by(source, roles, reading)
        from treesurr.workflow.job import prepare

        pairs = (each.rpartition("=") for each in sets or ())
        named = {name.strip() or text: flags.names(text) for name, _, text in pairs}
        job = prepare(described, source.parent, method, random_state=seed)
        found = job.compare_timing(jobs, named, folds)
        if plot is not None:
            treesurr.plot_timing(found, plot)
    print(found.to_csv() if form == "csv" else f"{found}\n", end="")


def validate(
    file: options.EndpointFile,
    study: Annotated[Path, Argument(metavar="STUDY", help="The other study's study file.")],
    out: Folder = Path("validation"),
    name: Annotated[
        str | None, Option(help="What to call the study.  [default: its data file's name]")
    ] = None,
    force: options.Force = False,
    font: options.Font = None,
) -> None:
    """Test a locked endpoint on another study, and add it to the evidence."""
    with working():
        from treesurr.workflow.validate import validate_files

        found = validate_files(file, study, out, name=name, force=force, font=font)
    print(found, flush=True)
    tell(f'\nWrote "{out}". Open "{out / "report.pdf"}".')
    if found.counted:
        tell(f'From now on use "{out / "endpoint.json"}", which has this study in its evidence.')


def verify(
    folder: Annotated[Path, Argument(metavar="DIR", help="A submission folder.")],
    data: Annotated[
        list[Path] | None,
        Option(
            metavar="PATH",
            help="A data file of the study, or a folder of them. Repeat the option for several.",
        ),
    ] = None,
    time_limit: Annotated[
        int, Option(help="Seconds allowed to the independent solver that confirms the optimum.")
    ] = 300,
) -> None:
    """Check a submission folder and, given the data, reproduce it."""
    with working():
        verification = treesurr.verify(folder, data=data, time_limit=time_limit)
    print(verification)
    raise Exit(0 if verification.ok else 1)


# --------------------------------------------------------------------------------------------------
# The command that judges a score on several trials.
# --------------------------------------------------------------------------------------------------


@flags.taking(roles=StudySettings, reading=ReadingSettings)
def meta(
    source: options.Input,
    *,
    roles: dict[str, Any],
    method: Annotated[
        str | None, Option(help="Judge this method.  [default: the study file's]")
    ] = None,
    endpoint: Annotated[
        Path | None, Option(metavar="FILE", help="Judge this locked endpoint instead.")
    ] = None,
    column: Annotated[str | None, Option(help="Judge this one surrogate instead.")] = None,
    folds: Annotated[
        int, Option(min=2, help="With more trials than this, leave them out in this many groups.")
    ] = 10,
    form: Annotated[str, Option("--format", help="table, csv or json.")] = "table",
    plots: Annotated[
        Path | None, Option(metavar="DIR", help="Draw trials.svg and trial-effects.svg.")
    ] = None,
    seed: options.Seed = None,
    jobs: options.Jobs = -1,
    scheduler: options.Scheduler = None,
    reading: dict[str, Any],
) -> None:
    """Assess trial-level surrogacy across several trials."""
    with working(scheduler):
        check_choice("--format", form, ["table", "csv", "json"])
        if plots is not None:
            check_can_write_in(plots)
        if [method, endpoint, column].count(None) < 2:
            raise TreesurrError("Give only one of --method, --endpoint and --column.")
        described = flags.described_by(source, roles, reading)
        score = column if endpoint is None else treesurr.load_endpoint(endpoint)
        from treesurr.workflow.job import prepare

        job = prepare(described, source.parent, method, random_state=seed)
        result = job.meta_analyze(jobs, score, n_folds=folds)
        if plots is not None:
            treesurr.plot_trials(result, plots / "trials.svg")
            treesurr.plot_trial_effects(result, plots / "trial-effects.svg")
    if form == "csv":
        print(result.to_csv(), end="")
    else:
        print(result if form == "table" else json.dumps(result.to_dict(), indent=2))


COMMANDS = (demo, init, run, fit, compare, alternatives, timing, landmarks, validate, verify, meta)
