"""Logistic, linear, Poisson and proportional hazards regression, by Newton steps on noisy sums.

The counts of the first stage decide whether there is a fit (`verdict`), and which terms are too
rare to be in it (`rare_terms`). In each of eleven steps, a person then sends their score and their
information, each under a bound, and the norm of their score (`queries.regression`).

1. Five cheap steps come near the fit, and whiten the features, so that all coefficients share the
   noise evenly (`newton`). Rows that are made up from the ranges give the start, and keep a step
   from overshooting (`synthetic`). A term that repeats others is then left out (`blind_spots`).
2. The bound on a score comes from the histogram of norms. It weighs what is cut off against the
   noise, and grows as the noise falls, so the fit tends to the one on the pooled rows.
3. Six steps with three quarters of the budget are averaged (`averaging`).
4. A standard error adds up the sandwich estimate by person, the noise, and allowances for what the
   bound has cut off (`long_tails`). `wald` turns these into intervals.

Cox's partial likelihood is no sum over persons, so a hazard is piecewise constant in time
(`baseline_hazard`). `analysis` is the way in.

The constants were chosen on the `TUNING` tables in experiments/studies/questions.py. They may
change between versions, as a resumed fit follows the questions that its checkpoint holds.
"""
