"""From the run config to the plan that the mod and the strategy share. It imports no Flower.

docs/configuration.md lists the `mvu-*` keys.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.budget import MAX_EPSILON, RDP, Budget
from flwr_mvu.accounting.shares import Share
from flwr_mvu.accounting.spend import PERSON, TRAINING, passes
from flwr_mvu.mechanisms.base import Mechanism
from flwr_mvu.mechanisms.by_name import NONE, is_custom
from flwr_mvu.plans.own_mechanism import OwnMechanism
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import RunConfig, Settings, named_shares
from flwr_mvu.plans.split import BudgetSplit, MechanismOptions, NoiselessSplit

_FLOWERS_ROUNDS = "num-server-rounds"


def run_settings(run_config: Mapping[str, Any]) -> dict[str, Any]:
    """Return every `mvu-*` key of a run, with its default or with what follows from the others.

    The rounds decide `mvu-reports`, and `mvu-examples` decides `mvu-adjacency` and
    `mvu-batch-size`. A number or a boolean may be in quotes.

    Parameters
    ----------
    run_config : mapping
        Flower's `context.run_config`. Of the app's own keys only `num-server-rounds` is read, in
        place of a missing `mvu-rounds`.

    Returns
    -------
    dict
        `mvu-epsilon` and `mvu-reports` have no default, and are None if nothing gives them.

    Raises
    ------
    ValueError
        For a bad value, or an unknown key that begins with "mvu-".

    Examples
    --------
    >>> settings = run_settings({"mvu-epsilon": "1.0", "mvu-rounds": 30, "mvu-examples": 6000})
    >>> settings["mvu-epsilon"], settings["mvu-reports"], settings["mvu-adjacency"]
    (1.0, 30, 'add-remove')
    """
    given = RunConfig.read(run_config, "run config")
    settings = given.model_dump(by_alias=True)

    if not given.rounds and type(run_config.get(_FLOWERS_ROUNDS)) is int:
        settings["mvu-rounds"] = run_config[_FLOWERS_ROUNDS]
    trains_nothing = given.statistics_share + given.evaluation_share >= 1
    if settings["mvu-rounds"] > 0 and not given.reports:
        settings["mvu-reports"] = passes(settings["mvu-rounds"], given.batches)
    elif given.reports is None and trains_nothing:
        settings["mvu-reports"] = 1

    if given.examples:
        if run_config.get("mvu-adjacency", ADD_REMOVE) != ADD_REMOVE:
            raise ValueError("mvu-examples asks for add-remove adjacency. Leave mvu-adjacency out.")
        examples_in_a_batch = max(1, round(given.examples / given.batches))
        settings["mvu-adjacency"] = ADD_REMOVE
        settings["mvu-batch-size"] = given.batch_size or examples_in_a_batch
    return settings


def terms_from(
    settings: Settings, shares: Sequence[Share] = (), own: OwnMechanism | None = None
) -> Plan:
    """Return the plan of a run: its budget, its schedule and the mechanism of each share.

    The mod and the strategy both call this, so the same settings give them the same plan.

    Parameters
    ----------
    settings : mapping
        What `run_settings` has returned.
    shares : sequence of Share, optional
        The parts of the budget, in the order in which they are asked. By default they follow from
        `mvu-statistics-share` and `mvu-evaluation-share`.
    own : OwnMechanism, optional
        A mechanism that is given in code, with its budget and its schedule. They take the place of
        the settings' own.

    Returns
    -------
    Plan
        Its `for_model(dimension).mechanism` trains a model of that size.

    Raises
    ------
    ValueError
        If a key is missing, or the settings contradict each other or the mechanism.

    Examples
    --------
    >>> settings = run_settings({"mvu-epsilon": 8.0, "mvu-rounds": 20, "mvu-mechanism": "mvu"})
    >>> terms_from(settings).for_model(8000).mechanism.payload_bytes(dimension=8000)
    1032
    """
    if own is None:
        _require_all(settings)
    try:
        if own or shares or is_custom(settings["mvu-mechanism"]):  # An app's code may change.
            return _plan(settings, shares, own)
        return _built_in_plan(tuple(settings.items()))
    except ValueError as error:
        raise ValueError(f"In the run config's mvu-* keys: {error}") from error


@lru_cache(maxsize=16)
def _built_in_plan(settings: tuple[tuple[str, Any], ...]) -> Plan:
    """Return the plan that follows from settings alone. A node needs it for every message."""
    return _plan(dict(settings), shares=(), own=None)


def _plan(settings: Settings, shares: Sequence[Share], own: OwnMechanism | None) -> Plan:
    given = RunConfig.model_construct(**settings)
    if given.spent and given.on_top:
        raise ValueError("mvu-spent and mvu-on-top contradict each other. Give one.")

    budget: Budget | None
    split: BudgetSplit | None
    if own is None:
        split = _calibrated_split(settings, shares)
        budget = None if given.mechanism == NONE else split.budget
        mechanism = _provisional_mechanism(split)
        batches = given.batches
        devices = given.devices or None
    else:
        budget = own.budget
        mechanism = own.in_run(given)
        split = _split_around(mechanism, budget, settings)
        batches = own.batches
        devices = own.devices

    return Plan(
        mechanism,
        budget,
        batches,
        devices,
        per_person=given.unit == PERSON,
        on_top=given.on_top,
        split=split,
        adapts_clip=given.adaptive_clip,
    )


def _require_all(settings: Settings) -> None:
    missing = [key for key, value in settings.items() if value is None]
    if settings["mvu-mechanism"] == NONE and "mvu-epsilon" in missing:
        missing.remove("mvu-epsilon")
    if missing:
        keys = " and ".join(missing).replace("mvu-reports", "mvu-rounds (or mvu-reports)")
        raise ValueError(f"The run config lacks {keys}. Add to pyproject.toml.")


def _calibrated_split(settings: Settings, shares: Sequence[Share]) -> BudgetSplit:
    """Return the split in which every share's noise follows from the budget."""
    given = RunConfig.model_construct(**settings)
    options = MechanismOptions(
        clip_norm=given.clip_norm,
        adjacency=given.adjacency,
        batch_size=given.batch_size or None,
        bits=given.bits,
        max_bytes=given.max_bytes or None,
        rotate=given.rotate,
    )
    used_shares = tuple(share for share in shares or named_shares(settings) if share.weight)
    if given.mechanism == NONE:
        # A secure sum only changes how much noise there is, so the baseline has a plain one.
        unused_budget = Budget(MAX_EPSILON)
        return NoiselessSplit(
            unused_budget, used_shares, NONE, options, sample_rate=given.sample_rate
        )

    budget = Budget(settings["mvu-epsilon"], given.delta, given.accountant)
    if is_custom(given.mechanism):
        budget = replace(budget, accountant=RDP)
    return BudgetSplit(
        budget,
        used_shares,
        given.mechanism,
        options,
        spent=given.spent,
        colluders=given.colluders if given.secure_sum else None,
        sample_rate=given.sample_rate,
        in_order=bool(shares),
    )


def _split_around(
    mechanism: Mechanism, budget: Budget | None, settings: Settings
) -> BudgetSplit | None:
    """Return the split of a run whose training has this very mechanism, if it has other shares."""
    # Training plans one report. More follow for as long as they fit.
    named = named_shares({**settings, "mvu-reports": 1})
    shares = tuple(share for share in named if share.weight)
    if all(share.name == TRAINING for share in shares):
        return None
    if budget is None:
        raise ValueError(
            "Statistics and a private evaluation take their shares of a budget. Give the mechanism "
            "one on both sides, as in MVUMod(mechanism, budget), or leave those shares out."
        )
    given = RunConfig.model_construct(**settings)
    return BudgetSplit(
        budget,
        shares,
        mechanism,
        MechanismOptions(adjacency=mechanism.adjacency),
        spent=given.spent,
        colluders=given.colluders if given.secure_sum else None,
        sample_rate=mechanism.sample_rate,
    )


def _provisional_mechanism(split: BudgetSplit) -> Mechanism:
    """Return a mechanism that stands in until the model is known. Raise if a share has none."""
    mechanisms = {share.name: split.noise_of(share.name).mechanisms[0] for share in split.shares}
    return mechanisms.get(TRAINING) or mechanisms[split.shares[0].name]
