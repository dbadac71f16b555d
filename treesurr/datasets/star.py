"""The Tennessee STAR class-size trial.

Achilles et al. (2008), Harvard Dataverse, doi:10.7910/DVN/SIWH9F, CC0.
"""

from pathlib import Path

from treesurr.study.file.loading import load_study
from treesurr.study.study import Study

STUDY_FILE = Path(__file__).with_name("star.toml")
DATA_FILE = Path(__file__).with_name("star.csv")


def load_star() -> Study:
    """The demo's study, of 6,325 pupils in the Tennessee STAR trial.

    Do test scores in kindergarten and grade 1 stand in for those in grade 3?
    """
    return load_study(STUDY_FILE)


def demo_files() -> dict[str, bytes]:
    """The study file and its data, by name."""
    return {"study.toml": STUDY_FILE.read_bytes(), DATA_FILE.name: DATA_FILE.read_bytes()}
