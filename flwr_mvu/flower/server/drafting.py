"""Having a strategy of the Message API write the messages of one exchange, exactly once.

The driver calls it when nodes are ready, and lends it a lot among those that have budget left. If
the driver needs no messages, the strategy is called all the same, as it may keep a schedule.
"""

from collections.abc import Callable
from functools import partial

from flwr.app import Message

from flwr_mvu.aggregation.sampling import Lot, NodeSampling, any_nodes
from flwr_mvu.flower.server.link import GridLink
from flwr_mvu.flower.server.step import check_one_message_each


class Drafting:
    """One call of `configure_train` or `configure_evaluate`, whose messages go into a link.

    Parameters
    ----------
    link : GridLink
        Gets the messages as its `drafts`.
    configure : callable
        Calls the strategy with a lot, and returns its messages.
    """

    def __init__(self, link: GridLink, configure: Callable[[Lot], list[Message]]) -> None:
        self._link = link
        self._configure = configure
        self._is_done = False

    def draft(self, lot: Lot | None = None) -> list[int]:
        """Call the strategy unless that has been done, and return the nodes that it has chosen.

        Without a `lot`, it draws as Flower does, whatever the nodes' budgets.

        Raises
        ------
        ValueError
            If it has two messages for one node.
        """
        link = self._link
        if not self._is_done:
            self._is_done = True
            messages = self._configure(lot or partial(any_nodes, link.grid.get_node_ids))
            link.drafts = {message.metadata.dst_node_id: message for message in messages}
            check_one_message_each(len(messages), len(link.drafts))
        return list(link.drafts)

    def sampling(self, minimum: int) -> NodeSampling:
        """Return the sampling in which the strategy chooses the nodes."""
        return NodeSampling(minimum, self.draft, self._hand_over)

    def _hand_over(self, old: int, new: int) -> None:
        draft = self._link.drafts[old]
        self._link.drafts[new] = Message(draft.content, new, draft.metadata.message_type)
