"""The table of settings. Each is declared here once, with its type, default and help.

A field below is a keyword of a Python call (`called_with`), a flag (`cli/flags.py`), a key of the
study file (`study/config.py`), a line that `init` writes and a row of the reference. Its value is
checked where it is used. This file loads no library, so that `--help` stays quick.
"""

import functools
import inspect
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from typing import Annotated, Any, Concatenate, NamedTuple, ParamSpec, TypeAlias, TypeVar, get_args

# --------------------------------------------------------------------------------------------------
# What a declaration says: a type, its help and a default.
# --------------------------------------------------------------------------------------------------

# Beside text, numbers and True or False, a setting has one of these types. `cli/flags.py` says
# how each is typed as a flag, and `study/config.py` how it is written in a study file.
Names: TypeAlias = str | Iterable[str] | None
Criteria: TypeAlias = str | Sequence[str] | None
ArmName: TypeAlias = str | int | float | bool
ArmNames: TypeAlias = ArmName | Sequence[ArmName] | None
Codes: TypeAlias = Sequence[str | float] | None
MissingCodes: TypeAlias = Sequence[str | float] | Mapping[str, Sequence[str | float]]
Rows: TypeAlias = int | Sequence[int] | None
TextColumns: TypeAlias = Sequence[str] | bool
NumberByColumn: TypeAlias = Mapping[str, float | str] | None
TextByColumn: TypeAlias = Mapping[str, str] | None
LevelsByColumn: TypeAlias = Mapping[str, Sequence[Any]] | None
CutoffsByColumn: TypeAlias = Mapping[str, Sequence[float] | Mapping[str, Sequence[float]]] | None
Subsettings: TypeAlias = Mapping[str, Any] | None


class Help(NamedTuple):
    """What the user is told of a setting. Another setting's name is written in backticks.

    Attributes
    ----------
    text, more : `--help` shows the first, and the reference both.
    otherwise : what a default of None stands for.
    metavar : how `--help` shows the value.
    flags : by default the name with hyphens; () for a setting that has no flag.
    section : the section of the study file that has it, if not that of the rest of its table.
    keys : the table of its own keys, for a setting of type `Subsettings`.
    """

    text: str
    more: str = ""
    otherwise: str = ""
    metavar: str | None = None
    flags: tuple[str, ...] | None = None
    section: str = ""
    keys: type | None = None

    @property
    def in_full(self) -> str:
        """All that the reference says."""
        default = self.otherwise and f"Default: {self.otherwise}."
        return " ".join(filter(None, (self.text, self.more, default)))


class Setting(NamedTuple):
    """One field of a table. A required setting has the default `dataclasses.MISSING`."""

    name: str
    type: Any
    default: Any
    help: Help


def settings_of(table: type) -> list[Setting]:
    """The fields of a table that have a `Help`, in their order."""
    declared = ((field, get_args(field.type)) for field in fields(table))
    return [
        Setting(field.name, parts[0], field.default, parts[-1])
        for field, parts in declared
        if parts and isinstance(parts[-1], Help)
    ]


def required_by(table: type) -> list[str]:
    """The names of the settings that have no default."""
    return [each.name for each in settings_of(table) if each.default is MISSING]


# --------------------------------------------------------------------------------------------------
# The design, which a past study and a new trial state alike.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, kw_only=True, eq=False)
class DesignSettings:
    """Arms, covariates, strata and clusters. `study.design.Design` finds their columns."""

    treatment: Annotated[str, Help("The column of treatment arms.", metavar="COLUMN")]
    treated: Annotated[
        ArmNames,
        Help(
            "The treated arm.",
            "A list pools arms. Not needed if the arms are 0/1, true/false or yes/no.",
            metavar="ARM",
        ),
    ] = None
    control: Annotated[
        ArmNames, Help("The control arm.", "Rows of other arms are left out.", metavar="ARM")
    ] = None
    covariates: Annotated[
        Names,
        Help(
            "Baseline covariates, by name or by pattern.",
            "In a past study they are the confounders and possible effect modifiers.",
            metavar="C,D",
        ),
    ] = None
    categorical: Annotated[
        Names,
        Help(
            "Covariates to treat as categories although they are coded as numbers.", metavar="C,D"
        ),
    ] = None
    strata: Annotated[
        Names,
        Help(
            "The columns that stratified the randomization.",
            "The arms are compared within each combination of their values, and the allocation "
            "ratio may differ between them.",
        ),
    ] = None
    cluster: Annotated[
        str | None,
        Help(
            "The column of clusters, if groups were randomized.",
            "Name it too if subjects are otherwise not independent.",
            metavar="COLUMN",
        ),
    ] = None
    subject: Annotated[
        str | None,
        Help(
            "The column of subject identifiers, which must be unique.",
            'By default USUBJID, record_id or the like; "" for none.',
            metavar="COLUMN",
        ),
    ] = None


# --------------------------------------------------------------------------------------------------
# A past study: `Study`, and the top of a study file.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, kw_only=True, eq=False)
class SurvivalSettings:
    """The keys of a study's `survival`."""

    event: Annotated[
        str | None,
        Help(
            "For a time-to-event outcome, the event indicator (1 for an event).", metavar="COLUMN"
        ),
    ] = None
    censored: Annotated[
        str | None,
        Help(
            "In place of `event`, a censoring indicator such as CNSR (0 for an event).",
            metavar="COLUMN",
        ),
    ] = None
    event_values: Annotated[
        Codes, Help("The values of `event` that are events.", "Give codes or value labels.")
    ] = None
    competing: Annotated[Codes, Help("The values of the indicator that are competing events.")] = (
        None
    )
    landmark: Annotated[
        float,
        Help(
            "The time by which the surrogates are measured, in the outcome's unit.", metavar="TIME"
        ),
    ]
    horizon: Annotated[
        float,
        Help("The time at which survival is compared, in the outcome's unit.", metavar="TIME"),
    ]
    measure: Annotated[
        str,
        Help(
            "survival for the survival probability, or rmst for the restricted mean survival time."
        ),
    ] = "survival"
    surrogates: Annotated[
        Subsettings,
        Help(
            'The surrogates that are times, each with its event column or `{ blank = "never" }`.',
            flags=(),
        ),
    ] = None
    measured: Annotated[
        NumberByColumn,
        Help(
            "When surrogates become known, by name or by pattern.",
            "Any other is known at `landmark`, and no sooner.",
            flags=(),
        ),
    ] = None
    landmarks: Annotated[
        Sequence[float] | None, Help("Other landmarks, for `run` to compare.", flags=())
    ] = None


@dataclass(frozen=True, kw_only=True, eq=False)
class StudySettings(DesignSettings):
    """The roles of a past study's columns."""

    randomized: Annotated[
        bool,
        Help(
            "Treatment was randomized.",
            "If true, there is one probability within each trial and stratum. If false, a "
            "propensity score is estimated.",
        ),
    ] = False
    trial: Annotated[
        str | None,
        Help(
            "The column of trials, or of centres.",
            "The arms are compared within each.",
            metavar="COLUMN",
        ),
    ] = None
    outcome: Annotated[
        str,
        Help(
            "The true outcome, which the endpoint is to replace.",
            "It is continuous, 0/1, yes/no or, with `survival`, a time.",
            metavar="COLUMN",
        ),
    ]
    better: Annotated[
        str | None,
        Help(
            'Which values of the outcome are better: "higher" or "lower".',
            "It changes no score. Documents state it, and an effect or a margin of the wrong sign "
            "is noticed.",
            otherwise="higher with `survival`, and otherwise unknown",
            metavar="higher|lower",
        ),
    ] = None
    surrogates: Annotated[
        Names,
        Help(
            "The candidate surrogates (early measurements), by name or by pattern.",
            'A pattern is written as "*_24m".',
        ),
    ]
    incomplete: Annotated[str, Help("For subjects who lack a surrogate: exclude or impute.")] = (
        "exclude"
    )
    round_scores: Annotated[
        bool,
        Help(
            "Round learned scores to the digits that the data support.",
            "The last digit is then the first of the mean outcome's standard error, or the second "
            "of the scores' standard deviation if that is finer. Otherwise it is the fourth.",
        ),
    ] = False
    survival: Annotated[
        Subsettings, Help("For an outcome that is a time to an event.", keys=SurvivalSettings)
    ] = None
    composite: Annotated[
        NumberByColumn,
        Help(
            "Intercurrent events (gates): yes/no columns, each with the score that a subject with "
            "the event gets.",
            'This is the composite strategy of ICH E9(R1). They are checked in order, and "learn" '
            "has the score estimated.",
            metavar="A=0,B=learn",
        ),
    ] = None
    ordinal: Annotated[
        LevelsByColumn,
        Help("For a column of ordered categories, its levels from lowest to highest.", flags=()),
    ] = None
    labels: Annotated[
        TextByColumn, Help("How columns are named in diagrams and documents.", flags=())
    ] = None
    units: Annotated[
        TextByColumn,
        Help(
            "The columns' units.",
            "They are stored with the endpoint, and a new trial's must agree.",
            otherwise="those that the table states",
            flags=(),
        ),
    ] = None
    decimals: Annotated[
        NumberByColumn,
        Help(
            "The decimals to which surrogates are rounded, in learning and wherever they are "
            "scored.",
            "A half is rounded away from zero. Times to an event are never rounded.",
            metavar="A=1,B=0",
        ),
    ] = None
    inclusion: Annotated[
        Criteria,
        Help(
            'The future trial\'s inclusion criteria, such as "age >= 18".',
            flags=(),
            section="population",
        ),
    ] = None
    density_ratio: Annotated[
        str | None,
        Help(
            "A column of weights that make these subjects represent the trial's.",
            "They are p_trial(x) / p_observed(x).",
            flags=(),
            section="population",
        ),
    ] = None


# --------------------------------------------------------------------------------------------------
# Reading a file: `read_table`, and [reading].
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, kw_only=True, eq=False)
class ReadingSettings:
    """None means: work it out from the file, or refuse."""

    sheet: Annotated[
        str | int | None,
        Help(
            "The sheet of an Excel file, or an R data frame.",
            "Give its name, or a sheet's number from 1.",
        ),
    ] = None
    encoding: Annotated[str | None, Help("The file's encoding, such as cp1252.")] = None
    delimiter: Annotated[
        str | None, Help("What separates a text file's cells.", 'One character, "tab" or "space".')
    ] = None
    decimal: Annotated[str | None, Help('The decimal mark: "." or ",".')] = None
    header_row: Annotated[
        Rows,
        Help("The row of column names, counted from 1.", "Give two rows as [1, 2].", metavar="ROW"),
    ] = None
    missing: Annotated[
        MissingCodes,
        Help(
            "A code for a missing value.",
            "Give a list, such as [-99], for all columns, or a list for each column by name.",
            metavar="CODE",
        ),
    ] = ()
    text: Annotated[
        TextColumns,
        Help(
            "Columns to keep as text.",
            "In Python, True keeps every cell of delimited text or a sheet as spelt.",
        ),
    ] = ()
    limits: Annotated[
        str | None,
        Help(
            'Read a value such as <0.5 as "half" the detection limit, or as the "limit".',
            "Either reads >100 as 100.",
            metavar="RULE",
        ),
    ] = None
    lloq: Annotated[
        NumberByColumn,
        Help(
            "A column's lower limit of quantification, for cells such as BLQ.",
            "They are then read as `limits` says.",
            metavar="COLUMN=LIMIT",
        ),
    ] = None
    uloq: Annotated[
        NumberByColumn,
        Help("A column's upper limit, for cells such as ALQ.", metavar="COLUMN=LIMIT"),
    ] = None


# --------------------------------------------------------------------------------------------------
# A new trial: `analyze` and `power`.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, kw_only=True, eq=False)
class AnalysisSettings(DesignSettings):
    """How a trial is analyzed. The analysis reads them as `trial.plan.settings`."""

    outcome: Annotated[
        str | None,
        Help(
            "The column of the true outcome, blank where it is not yet known.",
            "The result then has `observed`. For a time to an event, name the time. Without this, "
            "no outcome is read.",
            metavar="COLUMN",
        ),
    ] = None
    each_arm: Annotated[
        bool,
        Help("Compare each active arm with `control`.", "The result then has `contrasts`."),
    ] = False
    subgroups: Annotated[
        Names,
        Help("Baseline columns that define subgroups.", "The analysis is repeated in each."),
    ] = None
    confidence: Annotated[float, Help("The confidence level.")] = 0.95
    margin: Annotated[
        float,
        Help(
            "A non-inferiority margin on the outcome; negative if lower values are better.",
            "It is narrowed as by `power`. The result then has `non_inferior`.",
        ),
    ] = 0.0
    score_margin: Annotated[
        float, Help("A non-inferiority margin on the score, to be applied as it is.")
    ] = 0.0
    impute: Annotated[
        str | None,
        Help(
            "Use multiple imputation for missing measurements: missing at random, copy reference "
            "or jump to reference.",
            'These are "mar", "reference" and "jump". The result then has a `tipping_point`.',
            metavar="mar|reference|jump",
        ),
    ] = None
    auxiliary: Annotated[
        Names, Help("Auxiliary variables, such as other visits, for `impute` or `outcome`.")
    ] = None
    n_imputations: Annotated[
        int, Help("The number of imputations.", flags=("--imputations", "--n-imputations"))
    ] = 50
    random_state: Annotated[int, Help("The seed of the imputations.", flags=("--seed",))] = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class PowerSettings:
    """The trial that is to be sized."""

    effect: Annotated[
        float | None,
        Help(
            "The difference in mean score to detect.",
            otherwise="`outcome_effect` times the share that the score showed in the past study",
        ),
    ] = None
    n_per_arm: Annotated[
        int | None, Help("Compute the power for this number of subjects per arm.")
    ] = None
    power: Annotated[
        float | None,
        Help("The power to reach.", "Give this or `n_per_arm`, not both.", otherwise="0.8"),
    ] = None
    alpha: Annotated[float, Help("The two-sided significance level.")] = 0.05
    outcome_effect: Annotated[
        float | None, Help("The difference in mean outcome to detect.", otherwise="`effect`")
    ] = None
    dropout: Annotated[
        float,
        Help(
            "The expected proportion of subjects who drop out.",
            "Count all who will give no value, or be censored before a landmark.",
        ),
    ] = 0.0
    sd: Annotated[
        float | None,
        Help(
            "The score's standard deviation.", "It is within an arm.", otherwise="the past study's"
        ),
    ] = None
    outcome_sd: Annotated[
        float | None,
        Help(
            "The outcome's standard deviation.",
            "It is within an arm.",
            otherwise="the past study's",
        ),
    ] = None
    control_rate: Annotated[
        float | None,
        Help(
            "For an endpoint with two scores, the controls' response rate.",
            otherwise="the past study's",
        ),
    ] = None
    treated_rate: Annotated[
        float | None, Help("The treated arm's response rate, in place of `effect`.")
    ] = None
    clear_threshold: Annotated[
        bool,
        Help(
            "Size the trial to exceed the past trials' surrogate threshold effect (STE).",
            "They will then predict an effect on the outcome.",
        ),
    ] = False
    allocation: Annotated[
        float,
        Help("The allocation ratio, treated to control.", "`n_per_arm` counts the controls."),
    ] = 1.0
    cluster_size: Annotated[int | None, Help("The number of subjects in each cluster.")] = None
    icc: Annotated[float | None, Help("The intracluster correlation.")] = None
    margin: Annotated[
        float,
        Help(
            "A non-inferiority margin; negative if lower values are better.",
            "Without `effect` it is on the outcome's scale, and is multiplied by the lower "
            "confidence limit of the share shown.",
        ),
    ] = 0.0


# --------------------------------------------------------------------------------------------------
# Learning: those of the learners' keywords that `fit` offers as flags.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, kw_only=True, eq=False)
class LearnerFlags:
    """scikit-learn's convention has a learner declare its keywords, and [endpoint] takes them all.

    Importing a learner is too slow for `--help`, so a keyword's flag needs a field here.
    """

    rule: Annotated[
        str | None,
        Help("For the method stated: the rule's file, or its text.", metavar="FILE|TEXT"),
    ] = None
    max_depth: Annotated[int | None, Help("A tree's maximum depth.", otherwise="3")] = None
    max_variables: Annotated[
        int | None, Help("The most surrogates that a tree or point table may read.")
    ] = None
    variables: Annotated[
        Names, Help("The only surrogates that a tree or point table may read.")
    ] = None
    max_cuts: Annotated[
        int | None, Help("The most cut-points in a point table.", otherwise="16")
    ] = None
    max_points: Annotated[
        int | None, Help("The most points for one item of a point table.", otherwise="20")
    ] = None
    min_samples_leaf: Annotated[
        int | None, Help("The fewest subjects in a tree's leaf or a point table's band.")
    ] = None
    monotone: Annotated[
        NumberByColumn,
        Help(
            "With 1 the score never falls as the surrogate rises; with -1 it never rises.",
            metavar="A=1,B=-1",
        ),
    ] = None
    cutoffs: Annotated[
        CutoffsByColumn,
        Help(
            'Further thresholds for a surrogate, or with "A=only 6.5,7" its only ones.',
            metavar="A=6.5,7",
        ),
    ] = None
    responder: Annotated[
        bool | None, Help("Give adjusted-tree two scores only, so that it defines a responder.")
    ] = None
    solver: Annotated[
        str | None,
        Help("native; pydl85 or cart for adjusted-tree and bound-tree; milp for point-table."),
    ] = None
    time_limit: Annotated[float | None, Help("Seconds allowed for a search.")] = None


@dataclass(frozen=True, kw_only=True, eq=False)
class AlternativesSettings:
    """Which sets of measurements are listed."""

    require: Annotated[Names, Help("Surrogates that every set must include.")] = None
    forbid: Annotated[Names, Help("Surrogates that no set may include.")] = None
    costs: Annotated[
        NumberByColumn,
        Help("What each surrogate costs to measure.", otherwise="1 each", metavar="A=20,B=350"),
    ] = None
    max_variables: Annotated[
        int | None, Help("The most measurements in a set.", otherwise="the learner's own limit")
    ] = None
    tolerance: Annotated[
        float,
        Help("The share of the best set's explained variance that a listed set may lose."),
    ] = 0.05


# --------------------------------------------------------------------------------------------------
# A table gives a Python call its keywords and their documentation.
# --------------------------------------------------------------------------------------------------

Given = ParamSpec("Given")
Arguments = TypeVar("Arguments")
Returned = TypeVar("Returned")
Instance = TypeVar("Instance")
Documented = TypeVar("Documented")


def called_with(
    arguments: Callable[Given, Arguments],
) -> Callable[[Callable[[Arguments], Returned]], Callable[Given, Returned]]:
    """Let a function of one dataclass be called with that dataclass's fields.

    `help`, `inspect.signature` and type checkers see the fields as the function's parameters.
    """

    def decorate(function: Callable[[Arguments], Returned]) -> Callable[Given, Returned]:
        @functools.wraps(function)
        def call(*args: Given.args, **kwargs: Given.kwargs) -> Returned:
            return function(arguments(*args, **kwargs))

        _show_parameters(call, arguments)
        return documented(arguments)(call)

    return decorate


def constructed_with(
    arguments: Callable[Given, Arguments],
) -> Callable[
    [Callable[[Instance, Arguments], None]], Callable[Concatenate[Instance, Given], None]
]:
    """As `called_with`, for a class's `__init__`."""

    def decorate(
        method: Callable[[Instance, Arguments], None],
    ) -> Callable[Concatenate[Instance, Given], None]:
        @functools.wraps(method)
        def call(self: Instance, /, *args: Given.args, **kwargs: Given.kwargs) -> None:
            method(self, arguments(*args, **kwargs))

        _show_parameters(call, arguments)
        return call

    return decorate


def _show_parameters(function: Any, arguments: Any) -> None:
    """Put the dataclass's fields in place of the last parameter of the function's signature."""
    types = {setting.name: setting.type for setting in settings_of(arguments)}
    own = inspect.signature(function)
    parameters = [*own.parameters.values()][:-1] + [
        each.replace(annotation=types.get(name, each.annotation))
        for name, each in inspect.signature(arguments).parameters.items()
    ]
    function.__signature__ = own.replace(parameters=parameters)
    function.__annotations__ = {
        each.name: each.annotation for each in parameters if each.annotation is not each.empty
    } | {"return": own.return_annotation}
    # Python's message about a wrong keyword then names what the user called.
    arguments.__init__.__qualname__ = function.__qualname__


def documented(table: Any) -> Callable[[Documented], Documented]:
    """Write the table's entries, in NumPy's style, where a docstring has the line $settings."""

    def decorate(thing: Documented) -> Documented:
        entries = "\n".join(map(_entry, settings_of(table)))
        thing.__doc__ = inspect.cleandoc(thing.__doc__ or "").replace("$settings", entries)
        return thing

    return decorate


_IN_WORDS: dict[Any, str] = {
    **dict.fromkeys((Names, Criteria), "str or list of str"),
    **dict.fromkeys((NumberByColumn, TextByColumn, LevelsByColumn, Subsettings), "dict"),
    ArmNames: "value or list of values",
    MissingCodes: "list or dict",
    Rows: "int or list of int",
    TextColumns: "list of str, or True",
}


def _entry(setting: Setting) -> str:
    text = setting.help.in_full
    for key in settings_of(setting.help.keys) if setting.help.keys else ():
        text += f' "{key.name}": {key.help.in_full}'
    kind = _IN_WORDS.get(setting.type) or inspect.formatannotation(setting.type)
    kind = kind.removesuffix(" | None").replace(" | ", " or ")
    optional = ", optional" if setting.default is None else ""
    return f"{setting.name} : {kind}{optional}\n{textwrap.indent(textwrap.fill(text, 88), '    ')}"
