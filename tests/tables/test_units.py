"""A time or a measurement in another unit is converted or refused, and never read as it stands."""

import numpy as np
import pandas as pd
import pytest

import treesurr as ts
from tests.cautions import codes_told_by, found
from tests.documents.exports.test_program import run_r
from treesurr.tables.words import are_same, unit_in_label
from treesurr.tables.write import write_table

SURVIVAL = {"event": "died", "landmark": 180, "horizon": 730}
ROLES = 'treatment = "arm"\noutcome = "os"\nsurrogates = ["marker"]\n'
SECTION = '[survival]\nevent = "died"\nlandmark = 180\nhorizon = 730\n'


def deaths(n=300, seed=0):
    rng = np.random.default_rng(seed)
    arm, marker = np.arange(n) % 2, rng.normal(size=n).round(2)
    death, end = rng.exponential(800 * np.exp(0.3 * arm + marker / 2)), rng.uniform(600, 1800, n)
    os = np.ceil(np.minimum(death, end))
    return pd.DataFrame({"arm": arm, "marker": marker, "os": os, "died": (death <= end) * 1})


def described(data, survival=None, **changes):
    roles = {"treatment": "arm", "outcome": "os", "surrogates": "marker", "randomized": True}
    return ts.Study(data, survival=SURVIVAL | (survival or {}), **roles | changes)


def stating(table, **units):
    table = table.copy()
    table.attrs["units"] = units
    return table


@pytest.fixture(scope="module")
def endpoint():
    study = described(deaths(), units={"os": "days", "marker": "mg/dL"})
    return ts.OutcomeLinear().fit(study).endpoint_


@pytest.mark.parametrize(
    ("label", "unit"),
    [
        ("Overall Survival (OS) (Months)", "months"),
        ("Time to death in days", "days"),
        ("Platelets [10^9/L]", "10^9/L"),
        ("Pulse Rate (beats/min)", "beats/min"),
        *((text, None) for text in ("Adas-Cog(11)", "Lesion(s)", "Died (Y/N)", "CRP (week 12)")),
    ],
)
def test_a_label_gives_only_what_is_a_unit(label, unit):
    assert unit_in_label(label) == unit


def test_spellings_of_one_unit_agree():
    same = [("DAYS", "d"), ("µmol/L", "umol/l"), ("ng/mL", "ug/L"), ("10^9/L", "10^3/uL")]
    assert all(are_same(*pair) for pair in same)
    assert not any(are_same(*pair) for pair in [("mg/dL", "mg/L"), ("%", "mmol/mol"), ("kg", "lb")])


def test_durations_count_in_days_or_in_the_stated_unit(endpoint):
    data = deaths()
    spans = data.assign(os=pd.to_timedelta(data.os, unit="D"))
    study = described(spans)
    assert (study.digest, study.units) == (described(data).digest, {"os": "days"})
    assert found(study.cautions, "times-converted", column="os", unit="days")
    in_hours = described(spans, {"landmark": 180 * 24, "horizon": 730 * 24}, units={"os": "hours"})
    np.testing.assert_array_equal(in_hours.enrolled.time, 24 * data.os)
    assert endpoint.score(spans).equals(endpoint.score(data))


def test_a_difftime_that_r_switched_to_seconds_counts_in_days(tmp_path, endpoint):
    data = deaths()
    data.loc[0, "os"] = 0
    data.to_csv(tmp_path / "days.csv", index=False)
    script = """d <- read.csv("days.csv"); start <- as.POSIXct("2020-01-01", tz = "UTC")
        d$os <- (start + d$os * 86400) - start; saveRDS(d, "secs.rds")"""
    run_r(tmp_path, script)
    table = ts.read_table(tmp_path / "secs.rds")
    assert table.attrs["units"] == {"os": "seconds"}
    for units in (None, {"os": "days"}):
        assert described(table, units=units).digest == described(data).digest
    assert endpoint.score(table).equals(endpoint.score(data))


def test_a_trial_in_another_unit_is_converted_or_refused(endpoint):
    data, study = deaths(seed=1), described(deaths(), units={"os": "days"})
    hours = stating(data.assign(os=data.os * 24), os="hours")
    plain, converted = (
        ts.analyze(endpoint, t, treatment="arm", study=study) for t in (data, hours)
    )
    assert (plain.effect, plain.outcome_effect) == (converted.effect, converted.outcome_effect)
    assert study.on_trial(hours).digest == study.on_trial(data).digest
    with pytest.raises(ts.TreesurrError, match=r"in months .* in days according to the endpoint"):
        ts.analyze(endpoint, stating(data, os="months"), treatment="arm")
    with pytest.raises(ts.TreesurrError, match=r"in umol/L .* in mg/dL"):
        endpoint.score(stating(data, marker="umol/L"))
    assert codes_told_by(endpoint.score, stating(data, marker="points")) == {
        "units-spelt-otherwise"
    }
    pooled = described(data.assign(k=np.arange(300) // 50), trial="k", units={"os": "weeks"})
    with pytest.raises(ts.TreesurrError, match=r"in days .* in weeks"):
        ts.meta_analyze(pooled, endpoint)


def test_a_unit_that_is_not_stated_is_suspected_in_either_direction(endpoint):
    data = deaths(seed=1)
    assert not codes_told_by(endpoint.score, data)
    assert not codes_told_by(endpoint.score, data.assign(os=data.os.clip(upper=181)))
    assert "follow-up-longer" in codes_told_by(endpoint.score, data.assign(os=data.os * 7))
    assert "early-events-unlike" in codes_told_by(endpoint.score, data.assign(os=data.os / 7))
    assert "horizon-early" in codes_told_by(described, data, {"landmark": 6, "horizon": 24})
    both = pd.concat([data.assign(k="a"), deaths().assign(k="b")], ignore_index=True)
    assert "follow-up-differs" not in codes_told_by(described, both, trial="k")
    both.loc[both.k == "b", "os"] *= 7
    assert "follow-up-differs" in codes_told_by(described, both, trial="k")


@pytest.mark.parametrize(("column", "text"), [("AVALU", "{}"), ("PARAM", "Survival ({})")])
def test_adam_states_the_unit(tmp_path, column, text):
    data = deaths().assign(USUBJID=lambda table: "S" + table.index.astype(str))
    data.drop(columns="os").to_csv(tmp_path / "adsl.csv", index=False)
    file, bds = tmp_path / "study.toml", data[["USUBJID"]].assign(PARAMCD="OS", AVAL=data.os)
    adam = '[adam.columns]\nos = { file = "adtte.csv", parameter = "OS" }\n'

    def loaded(units, extra=""):
        bds.assign(**{column: [text.format(unit) for unit in units]}).to_csv(tmp_path / "adtte.csv")
        file.write_text(f'data = "adsl.csv"\n{ROLES}{SECTION}{adam}{extra}')
        return ts.load_study(file)

    assert loaded(["DAYS"] * 300).units == {"os": "days"}
    with pytest.raises(ts.TreesurrError, match=r"in days .* in months according to \[units\]"):
        loaded(["DAYS"] * 300, '[units]\nos = "months"')
    with pytest.raises(ts.TreesurrError, match=r"in days .* in months"):
        loaded(["DAYS", "MONTHS"] * 150)


def test_pooled_tables_must_share_their_units(tmp_path):
    first, second = deaths(), deaths(seed=1)
    with pytest.raises(ts.TreesurrError, match=r"in g/L according to the data, but in g/dL"):
        described(stating(first, marker="g/L"), outcome_data=stating(second, marker="g/dL"))
    for name, table, unit, factor in (("a", first, "days", 1), ("b", second, "hours", 24)):
        table = table.assign(os=table.os * factor)
        table.attrs["labels"] = {"os": f"Survival ({unit})"}
        write_table(table, tmp_path / f"{name}.xpt")
    file, text = tmp_path / "study.toml", f'data = ["a.xpt", "b.xpt"]\n{ROLES}{SECTION}'
    file.write_text(text)
    with pytest.raises(ts.TreesurrError, match=r'in days according to "a\.xpt", but in hours'):
        ts.load_study(file)
    file.write_text(f'{text}[units]\nos = "days"')
    np.testing.assert_array_equal(ts.load_study(file).enrolled.time, [*first.os, *second.os])
