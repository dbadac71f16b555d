"""Recognizing subjects who were counted already, from an endpoint file that holds none of them.

A subject's *values* are the rule's measurements and the outcome, so neither the order of the rows,
nor other columns, nor the file's format matters. Each arm leaves a `Trace` of two parts:

- A digest of everyone's values, sorted. It recognizes the whole arm, and can be checked only by
  someone who has every subject's values.
- A sketch: a row of bits, in which each subject votes on two, and each bit shows its majority. Many
  shared subjects agree with it beyond chance. A hash of each identifier would let anyone test a
  guess, but here a quarter of all wrong guesses agree too.

A vote follows from the values, with the identifier if different subjects often have equal values.
So two studies that both number their subjects from 1 do not overlap, unless equal numbers have
equal values more often than neighbouring numbers do.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from treesurr.arrays import Floats, Integers
from treesurr.endpoint.record import Origin, Trace, digest_of_all
from treesurr.endpoint.rule import Rule
from treesurr.study.study import Study
from treesurr.tables.columns import as_texts
from treesurr.tables.words import normalized

Keys = NDArray[np.uint64]

DIGITS = 5  # fewer than any file format keeps
VOTES, MOST_BITS, MOST_BITS_EACH = 2, 4096, 8
# Values tell subjects apart if a subject has at most this many twins on average. Without
# identifiers the larger number must do.
FEW_TWINS, MOST_TWINS = 0.02, 0.25
NEIGHBOURS = 4  # on each side
# A one-sided false alarm of 3 in 100,000 for each pair of arms.
CLEAR = 4.0
MOST = 0.5  # of an arm
# An arm with fewer different values can have the same table of counts as another by chance.
FEWEST_KINDS = 10

# --------------------------------------------------------------------------------------------------
# An arm's subjects, and the trace that they leave.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Agreement:
    """How far some subjects' votes agree with a sketch beyond chance, and the variance of that.

    `share` estimates how much of the smaller group is in both.
    """

    excess: float = 0.0
    variance: float = 0.0
    share: float = 0.0

    @property
    def z(self) -> float:
        return self.excess / math.sqrt(self.variance) if self.variance else 0.0


@dataclass(frozen=True, eq=False)
class ArmSubjects:
    """A hash (n,) of each subject's `values`, and their `identifiers` if there are any."""

    arm: Literal[0, 1] | None
    values: Keys
    identifiers: Any

    @cached_property
    def counts(self) -> Integers:
        """How many subjects have each of the different values."""
        return np.unique(self.values, return_counts=True)[1]

    @property
    def twins(self) -> float:
        """The number of other subjects with the same values, on average."""
        return float(self.counts @ (self.counts - 1) / len(self.values))

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(_sorted_bytes(self.values)).hexdigest()

    @cached_property
    def _by_identifier(self) -> tuple[Keys, Keys]:
        """The hashes of the identifiers and of the values, in the identifiers' natural order."""
        cells = as_texts(pd.Series(self.identifiers).infer_objects())
        texts = [normalized(text).lstrip("0") if isinstance(text, str) else "" for text in cells]
        rows = sorted(zip(map(len, texts), texts, self.values.tolist(), strict=True))
        hashes = (hashlib.blake2b(text.encode(), digest_size=8).digest() for _, text, _ in rows)
        values = np.array([row[2] for row in rows], dtype=np.uint64)
        return np.frombuffer(b"".join(hashes), "<u8"), values

    def trace(self) -> Trace:
        """The digest, with a sketch if the values or the identifiers tell the subjects apart."""
        n, twins = len(self.values), self.twins
        by_identifier = self.identifiers is not None and twins > FEW_TWINS
        trace = Trace(arm=self.arm, subjects=n, digest=self.digest)
        if not by_identifier and twins > MOST_TWINS:
            return trace
        keys = np.bitwise_xor(*self._by_identifier) if by_identifier else np.unique(self.values)
        # The fewer values a subject can have, the easier they are to guess, so the fewer the bits.
        kinds = math.exp(-(self.counts / n) @ np.log(self.counts / n))
        n_bytes = math.ceil(round(min(n * min(kinds / 8, MOST_BITS_EACH), MOST_BITS) / 8, 6))
        tally = sum(np.bincount(bit, vote, 8 * n_bytes) for bit, vote in _votes(keys, 8 * n_bytes))
        # A bit without a majority must look like any other, to whoever lacks the data.
        coins = _bits(hashlib.shake_128(_sorted_bytes(keys)).digest(n_bytes))
        sketch = np.packbits(tally + coins / 2 > 0).tobytes().hex()
        update = {"sketch": sketch, "by_identifier": by_identifier, "twins": round(twins, 6)}
        return trace.model_copy(update=update)

    def agreement(self, trace: Trace) -> Agreement:
        """With the sketch of an earlier arm."""
        if not trace.sketch or (trace.by_identifier and self.identifiers is None):
            return Agreement()
        bits, n = _bits(bytes.fromhex(trace.sketch)), len(self.values)

        def agreeing(keys: Keys) -> Floats:
            return np.sum([bits[bit] * vote for bit, vote in _votes(keys, len(bits))], axis=0)

        # What a subject of that arm scores, whose votes each compete with `load` others.
        load = VOTES * trace.subjects / len(bits)
        member = VOTES / math.sqrt(1 + math.pi / 2 * load)
        if trace.by_identifier:
            identifiers, values = self._by_identifier
            shifts = [k for k in range(-NEIGHBOURS, NEIGHBOURS + 1) if k]
            by_chance = np.mean([agreeing(identifiers ^ np.roll(values, k)) for k in shifts], 0)
            scores = agreeing(identifiers ^ values) - by_chance
            member *= max(1 - self.twins / n, 0.1)
        else:
            # Strangers coincide between two studies no more often than within them.
            strangers = math.sqrt(trace.twins * self.twins * trace.subjects / n)
            scores = agreeing(np.unique(self.values)) - member * min(strangers, 1)
        excess = float(scores.sum())
        return Agreement(excess, float(scores @ scores), excess / member / min(n, trace.subjects))


def arms_of(study: Study, rule: Rule, *, eligible_only: bool) -> list[ArmSubjects]:
    """The study's subjects by arm, before any is left out for a missing value or imputed."""
    cohort, identifiers = study.enrolled, study.identifiers
    read = [study.surrogates.index(name) for name in sorted(v.name for v in rule.variables)]
    outcome = [cohort.outcome]
    if study.survival:  # Longer follow-up of the same subjects changes nothing before the horizon.
        horizon = study.survival.scale.horizon
        outcome = [np.minimum(cohort.time, horizon), cohort.event * (cohort.time <= horizon)]
    measured = np.where(cohort.imputed[:, read], np.nan, cohort.surrogates[:, read])
    values = np.zeros(len(cohort), dtype=np.uint64)
    for column in (*measured.T, cohort.gate.astype(float), *outcome):
        values = _mixed(values ^ _rounded(column))
    kept = cohort.in_population & cohort.has_treatment if eligible_only else True
    groups: dict[Literal[0, 1] | None, Any] = {
        1: cohort.treatment == 1,
        0: cohort.treatment == 0,
        None: ~cohort.has_treatment,
    }
    return [
        ArmSubjects(arm, values[rows], None if identifiers is None else identifiers[rows])
        for arm, members in groups.items()
        if (rows := members & kept).any()
    ]


def traces_of(study: Study, rule: Rule, *, eligible_only: bool = False) -> tuple[Trace, ...]:
    """What an endpoint keeps of a study's subjects."""
    return tuple(arm.trace() for arm in arms_of(study, rule, eligible_only=eligible_only))


def hashes_in_common(origin: Origin | None, study: Study) -> frozenset[str]:
    """Those by which the study is known as one that shaped a rule's origin; none if it is not."""
    if origin is None:
        return frozenset()
    subjects = None
    if origin.rule and {each.name for each in origin.rule.variables} <= {*study.surrogates}:
        arms = arms_of(study, origin.rule, eligible_only=False)
        subjects = digest_of_all(arm.digest for arm in arms)
    return frozenset(origin.hashes & {subjects, *study.hashes})


def _rounded(column: Floats) -> Keys:
    """A whole number for each value's leading digits and exponent, and another for missing."""
    known = np.isfinite(column) & (np.abs(column) > 1e-300)
    sizes = np.where(known, column, 1.0)
    # The offsets move each boundary off the short decimals that data are written in.
    exponent = np.floor(np.log10(np.abs(sizes)) + 1e-6)
    digits = np.floor(sizes / 10.0 ** (exponent + 1 - DIGITS) + 0.5372)
    codes = np.where(known, 1000 * digits + exponent, np.isnan(column))
    return codes.astype(np.int64).astype(np.uint64)


def _mixed(keys: Keys) -> Keys:
    """SplitMix64, which is the same on every machine and in every version of NumPy."""
    keys = keys + np.uint64(0x9E3779B97F4A7C15)
    keys = (keys ^ keys >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ keys >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return keys ^ keys >> np.uint64(31)


def _votes(keys: Keys, n_bits: int) -> Iterator[tuple[Integers, Floats]]:
    """For each of a subject's votes: the bit, and −1 or 1."""
    for _ in range(VOTES):
        keys = _mixed(keys)
        choice = (keys % np.uint64(2 * n_bits)).astype(np.intp)
        yield choice // 2, 2.0 * (choice % 2) - 1


def _sorted_bytes(keys: Keys) -> bytes:
    return np.sort(keys).astype("<u8").tobytes()


def _bits(content: bytes) -> Floats:
    return 2.0 * np.unpackbits(np.frombuffer(content, np.uint8)) - 1


# --------------------------------------------------------------------------------------------------
# What a study has in common with an earlier one.
# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True)
class Overlap:
    """Both arms are the `same`, only the `control` arm is an earlier one, or `some` subjects are.

    `correlation` is that between the two studies' estimates, if they share the control arm.
    """

    kind: Literal["same", "control", "some"]
    correlation: float = 0.0

    @classmethod
    def of_control(cls, ours: dict[Any, int], theirs: dict[Any, int], arm: int | None) -> "Overlap":
        """Our control arm is their `arm`. Each study has its number of subjects by arm."""
        if arm is None or not theirs.get(1 - arm):
            return cls("some")
        # With equal variances, these are the shared arm's parts of each estimate's variance.
        parts = ours[1] / (ours[0] + ours[1]) * theirs[1 - arm] / (theirs[0] + theirs[1])
        return cls("control", round((1 - 2 * arm) * math.sqrt(parts), 4))


def overlap_with(arms: Sequence[ArmSubjects], traces: Sequence[Trace]) -> Overlap | None:
    """What the treated and the control arm have in common with an earlier study, if anything."""
    digests = {trace.digest for trace in traces}
    if all(arm.digest in digests for arm in arms):
        return Overlap("same")
    found = {
        (arm.arm, trace.arm): Agreement(CLEAR, 1, 1)
        if arm.digest == trace.digest and len(arm.counts) >= FEWEST_KINDS
        else arm.agreement(trace)
        for arm in arms
        for trace in traces
    }
    treated = max((each.z for (ours, _), each in found.items() if ours == 1), default=0)
    # Shared subjects keep their arm, or another factor scatters them over both. They cross over
    # only when most of an arm is used again in the other role, so less than that is chance.
    seen = {
        (ours, theirs): each
        for (ours, theirs), each in found.items()
        if each.z >= CLEAR and (theirs in (ours, None) or each.share > MOST)
    }
    if len(seen) == 1 and treated < CLEAR - 1:
        (((_, theirs), control),) = seen.items()
        if control.share > MOST:
            sizes = {arm.arm: len(arm.values) for arm in arms}
            return Overlap.of_control(sizes, {t.arm: t.subjects for t in traces}, theirs)
    alike = [each for (ours, theirs), each in found.items() if ours == theirs]
    is_clear = any(_together(group).z >= CLEAR for group in (alike, [*found.values()]))
    return Overlap("some") if seen or is_clear else None


def _together(pairs: Sequence[Agreement]) -> Agreement:
    return Agreement(sum(each.excess for each in pairs), sum(each.variance for each in pairs))
