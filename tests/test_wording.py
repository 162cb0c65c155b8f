"""Messages read as a person would have written them."""

import re
from pathlib import Path

from flwr_mvu.wording import counted, listed

PACKAGE = Path(__file__).parents[1] / "flwr_mvu"


def test_words_agree_with_their_number():
    assert [counted(each, "site") for each in (0, 1, 1.0, 2)] == [
        "0 sites",
        "1 site",
        "1 site",
        "2 sites",
    ]
    assert [listed("abc"[:end], "or") for end in (1, 2, 3)] == ["a", "a or b", "a, b or c"]


def test_no_message_leaves_the_plural_to_its_reader():
    sources = [*PACKAGE.rglob("*.py"), *PACKAGE.rglob("*.html")]
    assert not [path for path in sources if re.search(r" [a-z]+\(s\)", path.read_text("utf-8"))]
