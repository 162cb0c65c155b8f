"""A prediction: an additive model, trained on clipped gradients and scored on held-out persons.

`analysis` runs the three stages. `scaling` makes the first model from the released summaries, and
`descent` takes the steps. The model itself is `study.additive_model`, and the sites' part is
`site.prediction`. The constants were chosen on public tables.
"""

from flwr_mvu.study.analyses.prediction.analysis import Prediction

__all__ = ["Prediction"]
