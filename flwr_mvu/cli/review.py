"""What an operator is shown before approving an app."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace

from flwr.app import Context, RecordDict

from flwr_mvu.accounting.spend import TRAINING
from flwr_mvu.check.app import App
from flwr_mvu.check.trials import STEPS, run_trials
from flwr_mvu.check.verdicts import Verdicts
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.node.records import SHORT_ID, Approval
from flwr_mvu.deploy.node.site import SETTINGS, NodeFolder
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.flower.node.prepare import Node
from flwr_mvu.flower.node.store import Store
from flwr_mvu.plans.charging import check_plan
from flwr_mvu.plans.plan import Plan
from flwr_mvu.plans.settings import plan_from, run_settings
from flwr_mvu.progress import printable, steps
from flwr_mvu.reports import guarantee
from flwr_mvu.reports.terminal import paragraph, show_verdicts
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.file import source_of
from flwr_mvu.study.site.review import review as review_table
from flwr_mvu.study.site.table import read_site

_TRUSTED = (
    "APPROVED CODE IS TRUSTED. It can read and send whatever this account can, and it can go "
    "round the limit and the ledger. The check finds mistakes, not malice. Read the files first."
)


def review(
    site: NodeFolder, bundle: Bundle, approval: Approval, confirm: Callable[[str], None]
) -> int:
    """Print the review, and count its findings. No code runs before `confirm` has returned."""
    context = Context(approval.number, 1, site.node_config(approval), RecordDict(), bundle.config)
    print(f"{printable(bundle.name)}, id {bundle.id[:SHORT_ID]}")
    verdicts = _study(site, context) if bundle.is_study else _code(site, bundle, context, confirm)
    show_verdicts(verdicts.facts, verdicts.notes, verdicts.findings)
    print(f"\n{len(verdicts.findings) or 'No'} finding(s). Nothing was spent or sent.")
    if verdicts.obstacles:
        raise ValueError(
            f"The study cannot be approved until the first {verdicts.obstacles} finding(s) are "
            f"settled. The settings are under [config] in {site.folder / SETTINGS}."
        )
    return len(verdicts.findings)


def _study(site: NodeFolder, context: Context) -> Verdicts:
    study = Study.from_config(context.run_config)
    plan = study.plan(study_settings(context.run_config))
    site.limits.check(plan)
    table, verdicts = read_site(source_of(context, study), study, show_progress=True), Verdicts()
    verdicts.on_table(review_table(table, study))
    paragraph(
        "This is a study. No code comes from the coordinator: the node answers from its own "
        f"installed library, on a copy of {table.source.path.name} as it is now, which has "
        f"{table.rows_in_the_file:,} rows of {len(table.ids):,} persons."
    )
    paragraph("It reads only the columns below, for these analyses:")
    for each in study.analyses:
        formula = each.formula_text or f"{each.formula.outcome[0].name} from all other columns"
        where = f", where {each.where_text}" * bool(each.where_text)
        print(
            printable(f"  {each.name} ({each.kind}, {study.weight_of(each):.0%}): {formula}{where}")
        )
    paragraph(
        f"Only sums with noise leave this site: {sum(s.reports for s in plan.shares.values())} of "
        "them, which hold counts, histograms and the steps of the fits."
    )
    _budget(
        site, context, plan, study.prediction.parameters if study.prediction else None, verdicts
    )
    print()
    return verdicts


def _code(
    site: NodeFolder, bundle: Bundle, context: Context, confirm: Callable[[str], None]
) -> Verdicts:
    shutil.rmtree(folder := site.folder / "review" / bundle.id[:SHORT_ID], ignore_errors=True)
    bundle.unpack(folder)
    paragraph(f"This app brings its own code. Its files are in {folder}:")
    for name, data in bundle.files().items():
        print(f"  {name} ({len(data):,} bytes)")
    paragraph("Its settings:")
    for key, value in bundle.config.items():
        print(printable(f"  {key} = {value!r}{' (from -c)' * (key in bundle.overrides)}"))
    own = Verdicts()
    try:
        if "mvu-epsilon" not in bundle.config:
            raise ValueError("they have no mvu-epsilon.")
        _budget(site, context, plan_from(run_settings(bundle.config)), None, own)
    except ValueError as error:
        paragraph(f"Its settings do not tell what it would spend: {error}")
    paragraph(_TRUSTED)
    confirm("Do you trust this code? The check will now run it on this site's data.")
    with steps(STEPS) as announce:
        app = App.read(folder, bundle.overrides)
        verdicts = run_trials(app, dict(context.node_config), None, None, announce)
    shutil.rmtree(folder, ignore_errors=True)
    verdicts.findings += own.findings
    return verdicts


def _budget(
    site: NodeFolder, context: Context, plan: Plan, dimension: int | None, verdicts: Verdicts
) -> None:
    try:
        for text in _spend(site, context, plan, dimension):
            paragraph(text)
    except ValueError as error:
        verdicts.findings.append(f"The node would refuse the run as it stands: {error}")


def _spend(site: NodeFolder, context: Context, plan: Plan, dimension: int | None) -> Iterator[str]:
    """Yield what the whole plan costs, by the node's own accounting."""
    limits, now = site.limits, site.statement()
    if not (plan.budget and plan.shares):
        yield f"It plans no number of reports, so it may spend up to the limit, {limits.epsilon:g}."
        return
    yield (
        f"It asks for epsilon {plan.budget.epsilon:g} for each {guarantee.UNITS[plan.unit]}, "
        f"{'on top of' if plan.on_top else 'including'} earlier runs. This site has spent "
        f"{guarantee.upward(now.epsilon)} of its limit of {limits.epsilon:g}."
    )
    limits.check(plan)
    if plan.is_secure and not site.members_file.exists():
        raise ValueError("it has a secure sum, which needs flwr-mvu node join.")
    member = Membership.load(context, limits, plan) if plan.is_secure else None
    node = Node(plan, limits, store := Store.choose(context, limits, None), member, "")
    wanted = {name: share.reports for name, share in plan.shares.items()}
    wanted |= {TRAINING: wanted[TRAINING] * plan.batches} if TRAINING in wanted else {}
    with store.open(writes=False) as balance:
        planned = check_plan(balance, node.charges(wanted, dimension), wanted)
    after = replace(now, entries=[*now.entries, *planned.entries.values()])
    room = after.left()
    left = f"enough for a run of about {room:g}" if room else "nothing"
    yield (
        f"Afterwards it will have spent {guarantee.upward(after.epsilon)}, with {left} left. "
        "However often the app is run, this approval allows that epsilon once."
    )
    yield " ".join(guarantee.assumptions(after.spend(after.entries)))
