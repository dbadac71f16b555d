"""The inputs of `treesurr demo --survival`: a simulated trial of time to death."""

from pathlib import Path

from treesurr.datasets.simulation import simulate
from treesurr.errors import collecting

STUDY_FILE = Path(__file__).with_name("survival_demo.toml")
N_SUBJECTS = 5000


def demo_files() -> dict[str, bytes]:
    """The study file and its data, by name."""
    with collecting():
        data = simulate("survival", n=N_SUBJECTS, n_trial=1).data
    table = data.round(2).astype({"days": int}).to_csv(index=False, lineterminator="\n")
    return {"study.toml": STUDY_FILE.read_bytes(), "simulated.csv": table.encode()}
