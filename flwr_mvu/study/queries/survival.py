"""See `queries.curves`."""

from flwr_mvu.study.queries.curves import LifeTable

Survival = LifeTable
