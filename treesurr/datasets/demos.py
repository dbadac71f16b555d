"""The inputs of `treesurr demo`: the Tennessee STAR trial, and a simulated trial of survival."""

from pathlib import Path

from treesurr.datasets.simulation import simulate
from treesurr.errors import collecting
from treesurr.study.sources import load_study
from treesurr.study.study import Study

# --------------------------------------------------------------------------------------------------
# The Tennessee STAR class-size trial.
#
# Achilles et al. (2008), Harvard Dataverse, doi:10.7910/DVN/SIWH9F, CC0.
# --------------------------------------------------------------------------------------------------

STAR_STUDY_FILE = Path(__file__).with_name("star.toml")
STAR_DATA_FILE = Path(__file__).with_name("star.csv")


def load_star() -> Study:
    """The demo's study, of 6,325 pupils in the Tennessee STAR trial.

    Do test scores in kindergarten and grade 1 stand in for those in grade 3?
    """
    return load_study(STAR_STUDY_FILE)


def star_files() -> dict[str, bytes]:
    """The study file and its data, by name."""
    return {
        "study.toml": STAR_STUDY_FILE.read_bytes(),
        STAR_DATA_FILE.name: STAR_DATA_FILE.read_bytes(),
    }


# --------------------------------------------------------------------------------------------------
# The inputs of `treesurr demo --survival`: a simulated trial of time to death.
# --------------------------------------------------------------------------------------------------

SURVIVAL_STUDY_FILE = Path(__file__).with_name("survival_demo.toml")
N_SUBJECTS = 5000


def survival_demo_files() -> dict[str, bytes]:
    """The study file and its data, by name."""
    with collecting():
        data = simulate("survival", n=N_SUBJECTS, n_trial=1).data
    table = data.round(2).astype({"days": int}).to_csv(index=False, lineterminator="\n")
    return {"study.toml": SURVIVAL_STUDY_FILE.read_bytes(), "simulated.csv": table.encode()}
