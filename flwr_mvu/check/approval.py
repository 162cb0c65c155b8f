"""What an operator is shown before approving an app, for `flwr-mvu node approve`.

For a study that is its questions and the site's table. For any other app it is the files, the
settings and a check. For both it is what the run would spend, by the node's own accounting.
"""

import shutil
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from flwr.app import Context, RecordDict

from flwr_mvu.accounting.spend import TRAINING, Entry
from flwr_mvu.check.app import App
from flwr_mvu.check.trials import check_app
from flwr_mvu.check.verdicts import Verdicts, until_settled
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.node.site import NodeFolder
from flwr_mvu.flower.config import run_settings, terms_from
from flwr_mvu.flower.node.membership import Membership
from flwr_mvu.flower.node.prepare import Node
from flwr_mvu.flower.node.store import Store
from flwr_mvu.plans.charging import check_plan
from flwr_mvu.plans.plan import Plan
from flwr_mvu.progress import printable
from flwr_mvu.reports import guarantee
from flwr_mvu.reports.terminal import paragraph
from flwr_mvu.study.settings.study import Study, study_settings
from flwr_mvu.study.site.file import source_of
from flwr_mvu.study.site.review import review
from flwr_mvu.study.site.table import read_site
from flwr_mvu.wording import counted

Confirm = Callable[[str], None]
"""Puts a question to the operator, and raises unless the answer is yes."""

_TRUSTED = (
    "APPROVED CODE IS TRUSTED. It can read and send whatever this account can, and it can go "
    "round the limit and the ledger. The check finds mistakes, not malice. Read the files first."
)


def review_and_approve(
    site: NodeFolder, bundle: Bundle, confirm: Confirm, *, is_unattended: bool, approver: str = ""
) -> None:
    """Print the review of an app, and approve it if the operator confirms.

    None of the app's code runs before `confirm` has returned once. An app with findings is never
    approved if `is_unattended`, as only a person may accept those. The `approver` is a name for
    the officer's report.
    """
    with site.approving(bundle, approver) as approval:
        context = Context(
            run_id=approval.number,
            node_id=1,
            node_config=site.node_config(approval),
            state=RecordDict(),
            run_config=bundle.config,
        )
        print(f"{printable(bundle.name)}, id {bundle.short_id}")
        if bundle.is_study:
            verdicts = _review_study(site, context)
        else:
            verdicts = _review_code(site, bundle, context, confirm)
        verdicts.show()

        if verdicts.obstacles:
            raise ValueError(
                f"The study cannot be approved {until_settled(verdicts.obstacles)}. "
                f"The settings are under [config] in {site.settings_file}."
            )
        if verdicts.findings and is_unattended:
            raise ValueError(
                f"It is not approved, as --yes does not skip its "
                f"{counted(len(verdicts.findings), 'finding')}. Mend the cause, or leave --yes out "
                "and decide for yourself."
            )
        confirm("Approve it despite the findings?" if verdicts.findings else "Approve it?")


def _review_study(site: NodeFolder, context: Context) -> Verdicts:
    study = Study.from_config(context.run_config)
    plan = study.plan(study_settings(context.run_config))
    site.limits.check(plan)
    table = read_site(source_of(context, study), study, show_progress=True)
    verdicts = Verdicts()
    verdicts.on_table(review(table, study))

    paragraph(
        "This is a study. No code comes from the coordinator: the node answers from its own "
        f"installed library, on a copy of {table.source.path.name} as it is now, which has "
        f"{table.rows_in_the_file:,} rows of {len(table.ids):,} persons."
    )
    _show_analyses(study)
    sums = sum(share.reports for share in plan.shares.values())
    paragraph(
        f"Only sums with noise leave this site: {sums} of them, which hold counts, histograms and "
        "the steps of the fits."
    )
    dimension = study.prediction.parameters if study.prediction else None
    verdicts.findings += _review_spend(site, context, plan, dimension)
    print()
    return verdicts


def _show_analyses(study: Study) -> None:
    paragraph("It reads only the columns below, for these analyses:")
    for analysis in study.analyses:
        weight = study.weight_of(analysis)
        about = f"{analysis.kind}, {weight:.0%} of the budget"
        line = f"  {analysis.name} ({about}): {analysis.formula_text}"
        if analysis.where_text:
            line += f", where {analysis.where_text}"
        print(printable(line))


def _review_code(site: NodeFolder, bundle: Bundle, context: Context, confirm: Confirm) -> Verdicts:
    """Unpack an app for reading, and check it once it is trusted. If it is not, its files stay."""
    folder = site.folder / "review" / bundle.short_id
    shutil.rmtree(folder, ignore_errors=True)
    bundle.unpack(folder)
    _show_files_and_settings(bundle, folder)

    findings_on_spend = []
    try:
        if "mvu-epsilon" not in bundle.config:
            raise ValueError("they have no mvu-epsilon.")
        plan = terms_from(run_settings(bundle.config))
    except ValueError as error:
        paragraph(f"Its settings do not tell what it would spend: {error}")
    else:
        findings_on_spend = _review_spend(site, context, plan, dimension=None)

    paragraph(_TRUSTED)
    confirm("Do you trust this code? The check will now run it on this site's data.")
    verdicts = check_app(App.read(folder, bundle.overrides), dict(context.node_config))
    shutil.rmtree(folder, ignore_errors=True)
    verdicts.findings += findings_on_spend
    return verdicts


def _show_files_and_settings(bundle: Bundle, folder: Path) -> None:
    paragraph(f"This app brings its own code. Its files are in {folder}:")
    for name, data in bundle.files().items():
        print(f"  {name} ({len(data):,} bytes)")
    paragraph("Its settings:")
    for key, value in bundle.config.items():
        origin = " (from -c)" if key in bundle.overrides else ""
        print(printable(f"  {key} = {value!r}{origin}"))


def _review_spend(
    site: NodeFolder, context: Context, plan: Plan, dimension: int | None
) -> list[str]:
    """Print what a whole run would spend. Return a finding if the node would refuse it."""
    try:
        _show_spend(site, context, plan, dimension)
    except ValueError as error:
        return [f"The node would refuse the run as it stands: {error}"]
    return []


def _show_spend(site: NodeFolder, context: Context, plan: Plan, dimension: int | None) -> None:
    if plan.is_noiseless:
        raise ValueError('A real node never answers without noise. Remove mvu-mechanism = "none".')
    limit = site.limits.epsilon
    before = site.statement()
    if not (plan.budget and plan.shares):
        paragraph(f"It plans no number of reports, so it may spend up to the limit, {limit:g}.")
        return
    paragraph(
        f"It asks for epsilon {plan.budget.epsilon:g} for each {guarantee.UNITS[plan.unit]}, "
        f"{'on top of' if plan.on_top else 'including'} earlier runs. This site has spent "
        f"{guarantee.upward(before.epsilon)} of its limit of {limit:g}."
    )

    planned = _planned_entries(site, context, plan, dimension)
    after = replace(before, entries=[*before.entries, *planned])
    room = after.left()
    left = f"enough for a run of about {room:g}" if room else "nothing"
    paragraph(
        f"Afterwards it will have spent {guarantee.upward(after.epsilon)}, with {left} left. "
        f"{guarantee.EPSILONS_DO_NOT_ADD} However often the app is run, this approval allows that "
        "epsilon once."
    )
    assumptions = " ".join(guarantee.assumptions(after.spend(after.entries)))
    paragraph(f"That rests on the following. {assumptions}")


def _planned_entries(
    site: NodeFolder, context: Context, plan: Plan, dimension: int | None
) -> list[Entry]:
    """Return what a whole run would add to the ledger, or raise the node's own refusal."""
    limits = site.limits
    limits.check(plan)
    membership = None
    if plan.is_secure:
        if not site.members_file.exists():
            raise ValueError("it has a secure sum, which needs flwr-mvu node join.")
        membership = Membership.load(context, limits, plan)
    store = Store.choose(context, limits, None)
    node = Node(plan, limits, store, membership, update="")

    reports = {name: share.reports for name, share in plan.shares.items()}
    if TRAINING in reports:
        reports[TRAINING] *= plan.batches
    with store.open(writes=False) as balance:
        planned = check_plan(balance, node.charges(reports, dimension), reports)
    return list(planned.entries.values())
