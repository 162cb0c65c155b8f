"""The names under which the apps in strategies/, and people's copies of them, import these."""

from flwr_mvu.plans.settings import plan_from as terms_from
from flwr_mvu.plans.settings import run_settings

__all__ = ["run_settings", "terms_from"]
