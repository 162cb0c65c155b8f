"""A node's folder. docs/formats.md lists its files."""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from pydantic import AfterValidator, BeforeValidator, Field

from flwr_mvu.accounting.adjacency import ADD_REMOVE
from flwr_mvu.accounting.database import transaction
from flwr_mvu.accounting.ledger import WHOLE_NODE, read_ledger
from flwr_mvu.accounting.spend import PERSON
from flwr_mvu.deploy.adapter import Config
from flwr_mvu.deploy.bundles import Bundle
from flwr_mvu.deploy.cards import Card, Invitation, Stored, site_name
from flwr_mvu.deploy.folders import new_folder
from flwr_mvu.deploy.node.records import Approval, Records
from flwr_mvu.files import atomic_write, require_private
from flwr_mvu.mechanisms.masking import keys
from flwr_mvu.plans.limits import NodeLimits
from flwr_mvu.reports.ledger import Statement
from flwr_mvu.study.reader.source import FileSettings, flattened, is_reading_key
from flwr_mvu.study.site.run_copy import APPROVED_SETTINGS, copy_table

SETTINGS, LEDGER, RECORDS = "node.toml", "ledger.db", "records.db"
_INVITATION, _NODE_KEY, _SUM_KEY = "invitation.toml", "node.key", "sum.key"
_OWN_FILES = {"mvu-ledger": LEDGER, "mvu-key": _SUM_KEY, "mvu-members": "members.txt"}
_AS_IT_WAS_APPROVED: Config = {"multiline": True, "repeated-header": "follow"}
"""How the table was read, and shown to the operator, if an approval's settings lack these keys."""
_NodeConfig = Annotated[
    dict[str, bool | int | float | str],
    BeforeValidator(lambda table: flattened(table) if isinstance(table, dict) else table),
]


class NodeSettings(Stored):
    what = "a node's settings"
    name: Annotated[str, AfterValidator(site_name)]
    tick: float = Field(default=0.5, ge=0.05, le=600)
    """A reply leaves a whole number of these seconds after its request has come."""
    config: _NodeConfig
    """Flower's node config."""


class _TableSettings(Stored):
    what = "how an approved study reads its table"
    config: _NodeConfig


def node_config_for(epsilon: float, data: Path | None, person: str) -> Config:
    """Return the node config of a site that protects each person, or else each record."""
    config: Config = {"data": str(data.expanduser().absolute())} if data else {}
    config |= {"person": person, "mvu-unit": PERSON} if person else {"mvu-adjacency": ADD_REMOVE}
    return config | {"mvu-epsilon": epsilon, "mvu-block-metrics": True}


class NodeFolder:
    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.expanduser().absolute()
        if not (folder / SETTINGS).is_file():
            raise ValueError(f"{folder} is no node's folder. Make one with flwr-mvu node new.")
        self.settings = NodeSettings.read(folder / SETTINGS)
        self.invitation = Invitation.read(folder / _INVITATION)
        self.card_file, self.members_file = folder / "card.toml", folder / "members.txt"
        self.ledger, self.records = folder / LEDGER, Records(folder / RECORDS)
        self.limits = _limits(self.settings.config, folder)
        if not self.ledger.exists():
            raise ValueError(
                f"{self.ledger} is missing. Restore it: a new one would forget what was spent."
            )

    @classmethod
    def create(
        cls, folder: Path, name: str, invitation: Invitation, config: Config
    ) -> "NodeFolder":
        _limits(config, folder)
        settings = NodeSettings(name=site_name(name), config=config)
        key, form = ec.generate_private_key(ec.SECP256R1()), serialization.PrivateFormat.OpenSSH
        public = key.public_key().public_bytes(
            serialization.Encoding.OpenSSH, serialization.PublicFormat.OpenSSH
        )
        with new_folder(folder.expanduser()) as draft:
            with atomic_write(draft / _NODE_KEY, private=True) as file:
                pem = serialization.Encoding.PEM
                file.write(key.private_bytes(pem, form, serialization.NoEncryption()))
            card = {"node-key": public.decode(), "sum-key": keys.write_new_key(draft / _SUM_KEY)}
            card |= {"name": name, "federation": invitation.fingerprint}
            Card.model_validate(card).write(draft / "card.toml")
            invitation.write(draft / _INVITATION)
            settings.write(draft / SETTINGS)
            Records.create(draft / RECORDS)
            with transaction(draft / LEDGER, writes=True):
                pass
        return cls(folder)

    def node_config(self, approval: Approval | None = None) -> Config:
        """A study gets its own copy of the table, and of the settings by which it was read."""
        config = self.settings.config | _own_files(self.folder)
        if not (approval and approval.table):
            return config
        reading = self._reading(approval)
        if approval == self.records.approval(approval.app):
            reading = _AS_IT_WAS_APPROVED | reading
        others = {name: value for name, value in config.items() if not is_reading_key(name)}
        return others | reading | {"data": str(self._table(approval))}

    def key(self) -> Any:
        """Return the key with which the node connects. Both of its secrets must be private."""
        for name in (_NODE_KEY, _SUM_KEY):
            require_private(self.folder / name)
        return serialization.load_ssh_private_key((self.folder / _NODE_KEY).read_bytes(), None)

    def members_in(self, path: Path) -> set[bytes]:
        """Return the keys in a list of members, which must have this site's."""
        members = keys.read_members(path)
        if keys.public_bytes(keys.read_key(self.folder / _SUM_KEY)) not in members:
            raise ValueError(
                f"{path} does not list this site. Send the coordinator {self.card_file}, and ask "
                "for the new list."
            )
        return members

    def join(self, members: set[bytes]) -> None:
        with atomic_write(self.members_file) as file:
            file.write("".join(f"{keys.public_text(key)}\n" for key in sorted(members)).encode())

    def statement(self) -> Statement:
        entries = [
            each for account in read_ledger(self.ledger).values() for each in account.values()
        ]
        return Statement(WHOLE_NODE, entries, [], self.limits.budget, self.limits.delta, None)

    @contextmanager
    def approving(self, bundle: Bundle) -> Iterator[Approval]:
        """Yield an approval to review. It comes into force unless the block raises."""
        approval = Approval(bundle.id, secrets.randbits(62) + 1, "")
        try:
            if bundle.is_study:
                source = Path(str(self.settings.config.get("data", ""))).expanduser()
                if not (source := self.folder / source).is_file():
                    raise ValueError(f"A study needs a table. Set data to one in {SETTINGS}.")
                approval = approval._replace(table=source.name)
                self._freeze(source, self._table(approval), bundle)
            yield approval
            if approval.table:
                self._require_choices(approval)
            earlier = self.records.approve(bundle, approval, self.statement().epsilon)
        except BaseException:
            self._delete_table(approval)
            raise
        self._delete_table(earlier)

    def withdraw(self, app: str) -> None:
        self._delete_table(self.records.withdraw(app))

    def _freeze(self, table: Path, copy: Path, bundle: Bundle) -> None:
        """Copy the table, and write down its reading as far as the file leaves no choice open."""
        from flwr_mvu.study.settings.study import Study
        from flwr_mvu.study.site.proposed_settings import missing_settings

        own = {name: v for name, v in self.settings.config.items() if is_reading_key(name)}
        if not own.get("person"):
            raise ValueError(f"A study needs a column of ids. Set person to one in {SETTINGS}.")
        own = {"site": self.settings.name} | own
        copy_table(table, copy.parent)
        study = Study.from_config(bundle.config)
        own |= missing_settings(FileSettings.from_config(copy, own), study, show_progress=True)
        _TableSettings(config=own).write(copy.with_name(APPROVED_SETTINGS))

    def _require_choices(self, approval: Approval) -> None:
        source = FileSettings.from_config(self._table(approval), self._reading(approval))
        if unwritten := source.unwritten():
            raise ValueError(
                f"{approval.table} can be read in two ways. Set {', '.join(unwritten)} under "
                f"[config] in {self.folder / SETTINGS}. flwr-mvu node approve shows the lines."
            )

    def _reading(self, approval: Approval) -> Config:
        return _TableSettings.read(self._table(approval).with_name(APPROVED_SETTINGS)).config

    def _table(self, approval: Approval) -> Path:
        return self.folder / "tables" / str(approval.number) / approval.table

    def _delete_table(self, approval: Approval | None) -> None:
        if approval and approval.table:
            shutil.rmtree(self._table(approval).parent, ignore_errors=True)


def _own_files(folder: Path) -> Config:
    return {key: str(folder / name) for key, name in _OWN_FILES.items()}


def _limits(config: Config, folder: Path) -> NodeLimits:
    if clash := config.keys() & _OWN_FILES.keys():
        raise ValueError(f"A node keeps its own {min(clash)}. Leave that setting out.")
    if not (limits := NodeLimits.from_config(config | _own_files(folder))).budget:
        raise ValueError(f"A node needs a limit. Set mvu-epsilon in {SETTINGS}.")
    return limits
