"""The coordinator's folder. docs/formats.md lists its files.

The commands change this folder, and a running server follows it. So they need no connection to it.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from flwr_mvu import checks
from flwr_mvu.deploy.adapter import Control, Unreachable
from flwr_mvu.deploy.cards import HIGHEST_PORT, Card, Invitation, checked_host
from flwr_mvu.deploy.coordinator import certificates
from flwr_mvu.deploy.folders import is_running, new_folder, only_process
from flwr_mvu.files import atomic_write, require_private

_INVITATION = "invitation.toml"
_AUTHORITY = "authority.pem"
_CERTIFICATE = "server.pem"


class Federation:
    """A federation's certificates and the cards of its sites, in a folder that `create` made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.expanduser().absolute()
        self.authority = self.folder / _AUTHORITY
        self.certificate = self.folder / _CERTIFICATE
        self.invitation_file = self.folder / _INVITATION
        self.members_file = self.folder / "members.txt"
        self.checkpoints = self.folder / "checkpoints"
        self.logs = self.folder / "logs"
        self.run_errors = self.logs / "errors"
        """The folder in which a run's errors wait for the command that follows it."""
        self._cards = self.folder / "sites"
        self._ids_file = self.folder / "node-ids.json"
        self._address_file = self.folder / "superlink.json"

        if not self.authority.is_file():
            raise ValueError(
                f"{self.folder} is no federation. Make one with flwr-mvu federation new."
            )
        require_private(self.authority)
        if self.certificate.exists():  # `renew` makes a lost certificate anew.
            require_private(self.certificate)
        self.invitation = Invitation.read(self.invitation_file)

    @classmethod
    def create(cls, folder: Path, host: str, port: int) -> "Federation":
        """Make a federation that sites will reach at `host` and `port`, in a new folder."""
        checked_host(host)
        checks.integer("--port", port, low=1, high=HIGHEST_PORT)
        with new_folder(folder.expanduser()) as draft:
            authority = certificates.write_authority(draft / _AUTHORITY)
            certificates.write_server(draft / _CERTIFICATE, draft / _AUTHORITY, host)
            Invitation(host=host, port=port, authority=authority).write(draft / _INVITATION)
        return cls(folder)

    def move(self, host: str, port: int) -> None:
        """Listen at another address from the next start on. The authority and the sites stay."""
        checked_host(host)
        checks.integer("--port", port, low=1, high=HIGHEST_PORT)
        with only_process(self.folder):
            self.invitation = Invitation(host=host, port=port, authority=self.invitation.authority)
            self.renew()
            self.invitation.write(self.invitation_file)

    def renew(self) -> None:
        """Replace the server's key and certificate. Sites trust the authority, which stays."""
        certificates.write_server(self.certificate, self.authority, self.invitation.host)

    def sites(self) -> dict[str, Card]:
        """Return the card of each site, by its name."""
        cards = [Card.read(path) for path in sorted(self._cards.glob("*.toml"))]
        return {card.name: card for card in cards}

    def add(self, paths: Sequence[Path]) -> None:
        """Add the sites of all of these cards, or of none."""
        sites = self.sites()
        for path in paths:
            card = Card.read(path)
            if card.federation != self.invitation.fingerprint:
                raise ValueError(f"{path} answers another federation's invitation.")
            for other in sites.values():
                if other != card and _identifiers(other) & _identifiers(card):
                    raise ValueError(
                        f"{path} has the name or a key of the site {other.name}. To replace that, "
                        "remove it first."
                    )
            sites[card.name] = card

        for card in sites.values():
            card.write(self._card_file(card.name))
        self._write_members(sites.values())

    def remove(self, names: Sequence[str]) -> None:
        """Remove all of these sites, or none."""
        sites = self.sites()
        for name in names:
            checks.choice("A site's name", name, sites)
        for name in names:
            self._card_file(name).unlink(missing_ok=True)
        self._write_members(self.sites().values())

    def names_by_id(self, current: Mapping[str, str]) -> dict[str, str]:
        """Remember the `current` names of Flower's ids, and return those of all ids so far.

        Each SuperLink gives new ids, and a resumed run speaks of a node by its first.
        """
        known: dict[str, str] = {}
        with suppress(OSError, ValueError, KeyError):  # They serve only to make a log readable.
            known = json.loads(self._ids_file.read_bytes())["names"]
        names = known | dict(current)
        if names != known:
            with suppress(OSError), atomic_write(self._ids_file) as file:
                file.write(json.dumps({"version": 1, "names": names}).encode())
        return names

    def publish_superlink(self, port: int) -> None:
        """Write down the SuperLink's private port, for `control` in other processes."""
        with atomic_write(self._address_file) as file:
            file.write(json.dumps({"version": 1, "port": port}).encode())

    def forget_superlink(self) -> None:
        """Undo `publish_superlink`."""
        self._address_file.unlink(missing_ok=True)

    def control(self) -> Control:
        """Return a connection to the running SuperLink, or raise `Unreachable`."""
        if not is_running(self.folder):
            raise Unreachable(f"It is not running. Run: flwr-mvu federation start {self.folder}")
        try:
            address = json.loads(self._address_file.read_bytes())
        except FileNotFoundError:
            raise Unreachable("Its SuperLink is starting.") from None
        return Control(address["port"], self.invitation.authority.encode())

    def _card_file(self, name: str) -> Path:
        return self._cards / f"{name}.toml"

    def _write_members(self, cards: Iterable[Card]) -> None:
        lines = sorted(f"{card.name} {card.sum_key}\n" for card in cards)
        with atomic_write(self.members_file) as file:
            file.write(b"# The members of secure sums.\n")
            file.write("".join(lines).encode())


def _identifiers(card: Card) -> set[str]:
    """Return what no two sites may share. Some disks ignore the case of a card's file name."""
    return {card.name.casefold(), card.node_key, card.sum_key}
