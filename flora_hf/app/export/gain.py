"""What a run gained on its held-out rows, and how much of that an export keeps."""

from typing import Any

from flora_hf.app.export.rows import Rows
from flora_hf.app.weights.stored import Values


class Gain:
    """`start` gives the weights that the run began with, and `trained` those at the end of the chain of runs."""

    def __init__(self, name: str, rows: Rows, start: Values, trained: Values) -> None:
        self.name, self.rows = name, rows
        rows.compare_with(start)
        self.before = rows.loss(rows.blank_model(), start, "The base")
        self.after = rows.loss(rows.blank_model(), trained, "The trained model")

    def figures(self, exported: float) -> dict[str, Any]:
        """For the report. `exported` is the export's loss."""
        losses = {"base_loss": self.before, "trained_loss": self.after, "exported_loss": exported}
        figures: dict[str, Any] = {"name": self.name, "held_out_rows": self.rows.held_out, **losses}
        if self.after < self.before:
            figures["share_of_gain"] = (self.before - exported) / (self.before - self.after)
        return figures
