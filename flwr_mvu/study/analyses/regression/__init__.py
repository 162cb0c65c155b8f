"""Logistic, linear, Poisson and proportional hazards regression, by Newton steps on noisy sums.

In each of eleven steps, a person sends their score and their information, each under a bound, and
the norm of their score (`queries.regression`).

1. Five cheap steps come near the fit, and whiten the features, so that all coefficients share the
   noise evenly (`newton`). Rows that are made up from the ranges give the start, and keep a step
   from overshooting (`synthetic`).
2. The bound on a score comes from the histogram of norms. It weighs what is cut off against the
   noise, and grows as the noise falls, so the fit tends to the one on the pooled rows.
3. Six steps with three quarters of the budget are averaged (`averaging`).
4. A standard error adds up the sandwich estimate by person, the noise, and an allowance for what
   the bound has cut off. `wald` turns these into intervals, or says why a term has none.

Cox's partial likelihood is no sum over persons, so a hazard is piecewise constant in time
(`baseline_hazard`). `analysis` is the way in.

The constants were chosen on the first half of the tables in experiments/studies/questions.py, and
checked on the others. A checkpoint resumes only if the same answers lead to the same questions, so
to change a constant that a question depends on strands every study that is cut short.
"""
