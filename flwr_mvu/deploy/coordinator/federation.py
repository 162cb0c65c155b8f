"""The coordinator's folder. docs/formats.md lists its files."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from flwr_mvu import checks
from flwr_mvu.deploy.adapter import Control, Unreachable
from flwr_mvu.deploy.cards import Card, Invitation, host_name
from flwr_mvu.deploy.coordinator import certificates
from flwr_mvu.deploy.folders import is_running, new_folder
from flwr_mvu.files import atomic_write, require_private

_INVITATION, _AUTHORITY, _SERVER = "invitation.toml", "authority.pem", "server.pem"


class Federation:
    def __init__(self, folder: Path) -> None:
        self.folder = folder = folder.expanduser().absolute()
        self.authority, self.certificate = folder / _AUTHORITY, folder / _SERVER
        self.invitation_file, self.members_file = folder / _INVITATION, folder / "members.txt"
        self.address_file = folder / "superlink.json"
        """Where the SuperLink listens, while it is up."""
        if not self.authority.is_file():
            raise ValueError(f"{folder} is no federation. Make one with flwr-mvu federation new.")
        for secret in (self.authority, self.certificate):
            if secret.exists():  # `renew` makes a lost certificate anew.
                require_private(secret)
        self.invitation = Invitation.read(self.invitation_file)

    @classmethod
    def create(cls, folder: Path, host: str, port: int) -> "Federation":
        host_name(host), checks.integer("--port", port, 1, 65535)
        with new_folder(folder.expanduser()) as draft:
            authority = certificates.write_authority(draft / _AUTHORITY)
            certificates.write_server(draft / _SERVER, draft / _AUTHORITY, host)
            Invitation(host=host, port=port, authority=authority).write(draft / _INVITATION)
        return cls(folder)

    def renew(self) -> None:
        """The sites trust the authority, so they need nothing new."""
        certificates.write_server(self.certificate, self.authority, self.invitation.host)

    def sites(self) -> dict[str, Card]:
        cards = map(Card.read, sorted((self.folder / "sites").glob("*.toml")))
        return {card.name: card for card in cards}

    def add(self, paths: Sequence[Path]) -> None:
        """Add all of these cards, or none."""
        sites = self.sites()
        for path, card in zip(paths, map(Card.read, paths), strict=True):
            if card.federation != self.invitation.fingerprint:
                raise ValueError(f"{path} answers another federation's invitation.")
            for other in sites.values():
                if other != card and _marks(other) & _marks(card):
                    raise ValueError(
                        f"{path} has the name or a key of the site {other.name}. To replace that, "
                        "remove it first."
                    )
            sites[card.name] = card
        for card in sites.values():
            card.write(self._card_file(card.name))
        self._write_members(sites.values())

    def remove(self, names: Sequence[str]) -> None:
        for name in [checks.choice("A site's name", name, self.sites()) for name in names]:
            self._card_file(name).unlink(missing_ok=True)
        self._write_members(self.sites().values())

    def control(self) -> Control:
        """Return a connection to the running SuperLink."""
        try:
            if is_running(self.folder):
                port = json.loads(self.address_file.read_bytes())["port"]
                return Control(port, self.invitation.authority.encode())
        except FileNotFoundError:
            raise Unreachable("Its SuperLink is starting.") from None
        raise Unreachable(f"It is not running. Run: flwr-mvu federation start {self.folder}")

    def _card_file(self, name: str) -> Path:
        return self.folder / "sites" / f"{name}.toml"

    def _write_members(self, cards: Iterable[Card]) -> None:
        lines = sorted(f"{card.name} {card.sum_key}\n" for card in cards)
        with atomic_write(self.members_file) as file:
            file.write("".join(["# The members of secure sums.\n", *lines]).encode())


def _marks(card: Card) -> set[str]:
    return {card.name.casefold(), card.node_key, card.sum_key}
