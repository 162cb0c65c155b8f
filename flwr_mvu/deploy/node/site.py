"""A node's folder: its settings, keys, ledger and approvals. docs/formats.md lists its files.

The operator's commands and the running node both work through `NodeFolder`.
"""

import getpass
import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import AfterValidator, Field

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.database import transaction
from flwr_mvu.accounting.ledger import WHOLE_NODE, read_ledger
from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.deploy.bundles import Bundle, parse_overrides
from flwr_mvu.deploy.cards import Card, Invitation, checked_site_name
from flwr_mvu.deploy.folders import new_folder
from flwr_mvu.deploy.node.records import Approval, Records
from flwr_mvu.deploy.study import ApprovedTable
from flwr_mvu.deploy.toml_file import NodeConfigField, TomlFile
from flwr_mvu.files import atomic_write, require_private
from flwr_mvu.mechanisms.masking import keys
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.reports.approvals import Consent
from flwr_mvu.reports.audit import APPROVAL
from flwr_mvu.reports.ledger import Statement
from flwr_mvu.toml_text import BACKSLASH_CURE

SETTINGS_FILE = "node.toml"
LEDGER_FILE = "ledger.db"
RECORDS_FILE = "records.db"
INVITATION_FILE = "invitation.toml"
_CARD_FILE = "card.toml"
_CARD_TO_SEND = "{}-card.toml"
"""A copy under the site's name, so that the cards of several sites can lie in one folder."""
_MEMBERS_FILE = "members.txt"
_NODE_KEY_FILE = "node.key"
_SUM_KEY_FILE = "sum.key"
_OWN_FILES = {"mvu-ledger": LEDGER_FILE, "mvu-key": _SUM_KEY_FILE, "mvu-members": _MEMBERS_FILE}
"""The keys of a node config that always name these files of the folder."""
_ESCAPED_CHARACTERS = re.compile(r"[\b\t\n\f\r]")
_ON_A_DRIVE = re.compile(r"[A-Za-z]:")
_APPROVAL_NUMBER_BITS = 62
"""An approval's number serves as a run's id, and must fit SQLite's signed integers."""


class NodeSettings(TomlFile):
    """The content of node.toml, which the operator edits by hand."""

    description = "a node's settings"
    name: Annotated[str, AfterValidator(checked_site_name)]
    tick: float = Field(default=0.5, ge=0.05, le=600)
    """A reply leaves a whole number of these seconds after its request has come."""
    config: NodeConfigField
    """Flower's node config."""


def node_config_for(epsilon: float, data: Path | None, person: str) -> Config:
    """Return the node config of a site with the limit `epsilon`.

    It protects each person if `person` names the column of their ids, and else each record.
    """
    config: Config = {}
    if data:
        config["data"] = str(data.expanduser().absolute())
    if person:
        config |= {"person": person, "mvu-unit": PERSON}
    else:
        config["mvu-adjacency"] = ADD_REMOVE
    return config | {"mvu-epsilon": epsilon, "mvu-block-metrics": True}


def table_of(folder: Path, approval: Approval) -> ApprovedTable:
    """Return a study's own copy of the table, in a node's folder."""
    return ApprovedTable(folder / "tables" / str(approval.number) / approval.table)


class NodeFolder:
    """A site's node, in a folder that `create` has made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.expanduser().absolute()
        self.settings_file = self.folder / SETTINGS_FILE
        self.members_file = self.folder / _MEMBERS_FILE
        self.ledger = self.folder / LEDGER_FILE
        self.records = Records(self.folder / RECORDS_FILE)

        if not self.settings_file.is_file():
            raise ValueError(f"{self.folder} is no node's folder. Make one with flwr-mvu node new.")
        self.settings = NodeSettings.read(self.settings_file)
        named_card = self.folder / _CARD_TO_SEND.format(self.settings.name)
        self.card_file = named_card if named_card.exists() else self.folder / _CARD_FILE
        self.invitation = Invitation.read(self.folder / INVITATION_FILE)
        self.limits = _checked_limits(self.settings.config, self.folder)
        if not self.ledger.exists():
            raise ValueError(
                f"{self.ledger} is missing. Restore it: a new one would forget what was spent."
            )

    @classmethod
    def create(
        cls, folder: Path, name: str, invitation: Invitation, config: Config
    ) -> "NodeFolder":
        """Make a node with new keys and an empty ledger. Its node `config` must set a limit."""
        _checked_limits(config, folder)
        settings = NodeSettings(name=checked_site_name(name), config=config)
        with new_folder(folder.expanduser()) as draft:
            card = {
                "name": name,
                "federation": invitation.fingerprint,
                "node-key": _write_node_key(draft / _NODE_KEY_FILE),
                "sum-key": keys.write_new_key(draft / _SUM_KEY_FILE),
            }
            for file_name in (_CARD_FILE, _CARD_TO_SEND.format(settings.name)):
                Card.model_validate(card).write(draft / file_name)
            invitation.write(draft / INVITATION_FILE)
            settings.write(draft / SETTINGS_FILE)
            Records.create(draft / RECORDS_FILE)
            with transaction(draft / LEDGER_FILE, writes=True):
                pass  # This makes the ledger, whose absence can then only mean a loss.
        return cls(folder)

    def node_config(self, approval: Approval | None = None) -> Config:
        """Return the node config for an approved app. A study's names its own copy of the table."""
        config = self.settings.config | _own_files(self.folder)
        if approval is None or not approval.table:
            return config
        is_in_force = approval == self.records.approval(approval.app)
        return table_of(self.folder, approval).node_config(config, is_in_force=is_in_force)

    def key(self) -> Any:
        """Return the key with which the node connects. Both of its secrets must be private."""
        require_private(self.folder / _NODE_KEY_FILE)
        require_private(self.folder / _SUM_KEY_FILE)
        stored = (self.folder / _NODE_KEY_FILE).read_bytes()
        return serialization.load_ssh_private_key(stored, password=None)

    def members_in(self, path: Path) -> set[bytes]:
        """Return the public keys in a list of members, which must have this site's."""
        members = keys.read_members(path)
        own = keys.public_bytes(keys.read_key(self.folder / _SUM_KEY_FILE))
        if own not in members:
            raise ValueError(
                f"{path} does not list this site. Send the coordinator {self.card_file}, and ask "
                "for the new list."
            )
        return members

    def join(self, members: set[bytes]) -> None:
        """Accept these public keys, and no others, as the members of secure sums."""
        lines = [f"{keys.public_text(key)}\n" for key in sorted(members)]
        with atomic_write(self.members_file) as file:
            file.write("".join(lines).encode())

    def move(self, invitation: Invitation) -> None:
        """Take the new address of this node's own federation. All else stays as it is."""
        if invitation.fingerprint != self.invitation.fingerprint:
            raise ValueError(
                "That invitation is from another federation, so nothing was changed. Ask the "
                "coordinator to use flwr-mvu federation move on the folder that it had."
            )
        invitation.write(self.folder / INVITATION_FILE)
        self.invitation = invitation

    def statement(self) -> Statement:
        """Return all that the ledger holds, against the node's limit."""
        accounts = read_ledger(self.ledger, checks_all=False).values()  # Each message asks for it.
        entries = [entry for account in accounts for entry in account.values()]
        return Statement(
            account=WHOLE_NODE,
            entries=entries,
            runs=[],
            limit=self.limits.budget,
            delta=self.limits.delta,
            accountant=None,
        )

    def find_app(self, given: str, overrides: list[str] | None) -> Bundle:
        """Return the offered app with the id `given`, or else the app in that folder.

        An id comes first, so that no folder can stand in for an app that was offered. `overrides`
        are the texts of a command's `-c`.
        """
        offered = self.records.find(given)
        if offered and overrides:
            raise ValueError("An id includes its settings. Leave out -c.")
        if offered:
            return offered
        folder = Path(given).expanduser()
        if not folder.is_dir():
            raise ValueError(f"{given} is no folder, and no id that flwr-mvu node status lists.")
        return Bundle.build(folder, parse_overrides(overrides))

    def approved_form(self, offered: Bundle) -> Bundle:
        """Return the approved app that serves a run of `offered`, or else `offered` itself.

        They differ at most in the coordinator's own settings. The node runs the one that was
        approved, with its settings and its budget, so nothing has changed for the site.
        """
        if self.records.approval(offered.id):
            return offered
        return next(self._approved_like(offered), offered)

    def serves(self, app: str) -> bool:
        """Return whether an approval serves the offered app with this id."""
        bundle = self._stored(app)
        return bundle is not None and any(self._approved_like(bundle))

    @contextmanager
    def approving(self, bundle: Bundle, approver: str = "") -> Iterator[Approval]:
        """Yield an approval to review. It comes into force unless the block raises.

        The records name the `approver`, if one is given, and this process's account.
        """
        number = 1 + secrets.randbits(_APPROVAL_NUMBER_BITS)
        approval = Approval(bundle.id, number, table="")
        try:
            if bundle.is_study:
                table = self._study_table()
                approval = approval._replace(table=table.name)
                table_of(self.folder, approval).create(
                    table, self.settings.name, self.settings.config, bundle.config
                )
            yield approval
            if bundle.is_study:
                self._refuse_open_choices(approval)
            consent = self._consent(bundle, approval, approver)
            replaced = self.records.approve(bundle, approval, consent, self.statement().epsilon)
        except BaseException:
            self._delete_table(approval)
            raise
        self._delete_table(replaced)

    def withdraw(self, app: str) -> None:
        """End every approval that serves the app with this id, and delete its copy of the table."""
        bundle = self._stored(app)
        ids = [each.id for each in self._approved_like(bundle)] if bundle else []
        for each in ids or [app]:
            self._delete_table(self.records.withdraw(each))

    def _approved_like(self, bundle: Bundle) -> Iterator[Bundle]:
        """Yield the approved apps with the terms of `bundle`, the latest approval first."""
        approved = {
            app["id"]
            for app in self.records.apps()
            if app["approved"] and app["app"] == bundle.name
        }
        for app in self._latest_first(approved):
            other = self._stored(app)
            with suppress(ValueError):  # An archive that cannot be unpacked is like no other.
                if other and other.terms == bundle.terms:
                    yield other

    def _latest_first(self, approved: set[str]) -> list[str]:
        if len(approved) <= 1:
            return list(approved)
        events = reversed(self.records.audit())
        ids = dict.fromkeys(event.app for event in events if event.kind == APPROVAL)
        return [app for app in ids if app in approved]

    def _stored(self, app: str) -> Bundle | None:
        with suppress(ValueError):  # It is past this version's limits.
            return self.records.find(app)
        return None

    def _study_table(self) -> Path:
        """Return the site's table, if the settings name all that a study needs."""
        config = self.settings.config
        table = self.folder / Path(str(config.get("data", ""))).expanduser()
        if not table.is_file():
            raise ValueError(f"A study needs a table. Set data to one in {SETTINGS_FILE}.")
        if not config.get("person"):
            raise ValueError(
                f"A study needs a column of ids. Set person to one in {SETTINGS_FILE}."
            )
        return table

    def _refuse_open_choices(self, approval: Approval) -> None:
        open_choices = table_of(self.folder, approval).open_choices()
        if open_choices:
            raise ValueError(
                f"{approval.table} can be read in two ways. Set {', '.join(open_choices)} under "
                f"[config] in {self.settings_file}. flwr-mvu node approve shows the lines."
            )

    def _consent(self, bundle: Bundle, approval: Approval, approver: str) -> Consent:
        config = self.settings.config
        consent = Consent(person=str(config.get("person", "")))
        if approval.table:
            consent = table_of(self.folder, approval).consent(bundle.config)
        return replace(consent, approver=_with_account(approver), data=str(config.get("data", "")))

    def _delete_table(self, approval: Approval | None) -> None:
        if approval and approval.table:
            table_of(self.folder, approval).delete()


def _with_account(approver: str) -> str:
    """Return an approver's name with the account that is in use. Under sudo, that is its caller."""
    try:
        account = os.environ.get("SUDO_USER") or getpass.getuser()
    except (KeyError, OSError):  # A container's account may have no name.
        return approver
    return f"{approver} (the account {account})" if approver else f"the account {account}"


def _write_node_key(path: Path) -> str:
    """Write a new key for Flower's node authentication, and return its public half."""
    key = ec.generate_private_key(ec.SECP256R1())
    secret = key.private_bytes(
        serialization.Encoding.PEM,
        serialization.PrivateFormat.OpenSSH,
        serialization.NoEncryption(),
    )
    with atomic_write(path, private=True) as file:
        file.write(secret)
    public = key.public_key().public_bytes(
        serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
    )
    return public.decode()


def _own_files(folder: Path) -> Config:
    return {key: str(folder / name) for key, name in _OWN_FILES.items()}


def refuse_mangled_paths(config: Config) -> None:
    """Raise for a Windows path in which TOML has taken a backslash for the start of an escape."""
    for key, value in config.items():
        is_path = isinstance(value, str) and (key == "data" or _ON_A_DRIVE.match(value))
        if is_path and _ESCAPED_CHARACTERS.search(value):
            raise ValueError(f"{key} has a tab or a line break in its path. {BACKSLASH_CURE}")


def _checked_limits(config: Config, folder: Path) -> NodeLimits:
    refuse_mangled_paths(config)
    reserved = config.keys() & _OWN_FILES.keys()
    if reserved:
        raise ValueError(f"A node keeps its own {min(reserved)}. Leave that setting out.")
    limits = NodeLimits.from_config(config | _own_files(folder))
    if not limits.budget:
        raise ValueError(f"A node needs a limit. Set mvu-epsilon in {SETTINGS_FILE}.")
    return limits
