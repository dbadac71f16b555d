"""Draw the README's pictures from the demo.

python docs/pictures.py
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import treesurr as ts
from treesurr.workflow.run import demo

IMAGES = Path(__file__).parent / "images"

if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        submission = demo(folder, n_jobs=-1)
    ts.render(submission.endpoint, IMAGES / "tree.png")
    ts.plot_effects(
        submission.comparison, IMAGES / "effects.png", highlight=submission.endpoint.record.method
    )
