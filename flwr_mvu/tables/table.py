"""The `Table` class, and its file format, which docs/formats.md describes."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from flwr_mvu import checks
from flwr_mvu.files import PathLike, atomic_write, read_text
from flwr_mvu.tables import verify
from flwr_mvu.tables.verify import TableError

FORMAT = "flwr-mvu-table"
VERSION = 1
MAX_FILE_BYTES = 2**23
_STORED_FIELDS = ("probabilities", "alphabet", "epsilon", "metric")
_EPSILON_RANGE = (1e-9, 100)


@dataclass(frozen=True, eq=False)
class Table:
    """A private, unbiased way to send a number as a letter, which is verified when it is made.

    The input `i / (rows - 1)` is sent as the letter j with probability `probabilities[i, j]`, and
    that letter decodes to `alphabet[j]`. `design_table` finds the table with the least variance.
    A table cannot be changed, and equals another with the same numbers.

    Parameters
    ----------
    probabilities : array_like
        One distribution in each of 2^1 to 2^10 rows, over 2^1 to 2^5 letters. They are rounded to
        multiples of 2^-53 that sum to exactly 1, which the sampler then uses.
    alphabet : array_like
        The value of each letter. Each row's mean must be its input, to within 1e-9.
    epsilon : float
        The privacy of one letter, in the sense of `metric`. It must hold for the rounded
        probabilities with no tolerance, so each column is all zero or all positive.
    metric : {"l1", "l2", "strict"}
        For grid inputs x and y, the log-ratio of a letter's probabilities is at most
        `epsilon * |x - y|` for "l1", `epsilon * (x - y) ** 2` for "l2", and `epsilon` for "strict".

    Raises
    ------
    ValueError
        If the table is malformed, biased, or less private than it says.

    Examples
    --------
    >>> from flwr_mvu import Table
    >>> table = Table([[0.75, 0.25], [0.25, 0.75]], [-0.5, 1.5], epsilon=1.1, metric="strict")
    >>> table.input_bits, table.output_bits, table.variances
    (1, 1, array([0.75, 0.75]))
    """

    probabilities: np.ndarray = field(repr=False)
    alphabet: np.ndarray
    epsilon: float
    metric: str

    def __post_init__(self) -> None:
        epsilon = checks.number("epsilon", self.epsilon, *_EPSILON_RANGE)
        checks.choice("metric", self.metric, verify.METRICS)
        given_probabilities = _to_floats(self.probabilities)
        alphabet = _to_floats(self.alphabet)
        verify.check_form(given_probabilities, alphabet)
        counts = verify.to_counts(given_probabilities)
        verify.check_guarantee(counts, alphabet, epsilon, self.metric)

        probabilities = counts / verify.TOTAL_COUNT
        probabilities.flags.writeable = False
        alphabet.flags.writeable = False
        object.__setattr__(self, "probabilities", probabilities)
        object.__setattr__(self, "alphabet", alphabet)
        object.__setattr__(self, "epsilon", epsilon)

    @property
    def input_bits(self) -> int:
        """The base-2 logarithm of the number of rows."""
        return len(self.probabilities).bit_length() - 1

    @property
    def output_bits(self) -> int:
        """The bits that are sent for each number."""
        return len(self.alphabet).bit_length() - 1

    @property
    def variances(self) -> np.ndarray:
        """The variance of the decoded letter at each grid input. Design minimises their mean."""
        grid = np.linspace(0, 1, len(self.probabilities))
        errors = self.alphabet - grid[:, None]
        return (self.probabilities * errors**2).sum(axis=1)

    def save(self, path: PathLike) -> None:
        """Write the table as JSON, with one row on each line. `load` gives back the same numbers.

        Parameters
        ----------
        path : str or Path
            The file to write. One that exists is replaced.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> from flwr_mvu import design_table
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder) / "table.json"
        ...     design_table(1.0).save(path)
        ...     print(path.read_text().splitlines()[1].strip())
        "format": "flwr-mvu-table",
        """
        fields = {
            "format": FORMAT,
            "version": VERSION,
            "metric": self.metric,
            "epsilon": self.epsilon,
            "alphabet": self.alphabet.tolist(),
        }
        head = "".join(f'  "{name}": {json.dumps(value)},\n' for name, value in fields.items())
        rows = ",\n".join(f"    {json.dumps(row)}" for row in self.probabilities.tolist())
        text = "{\n" + head + '  "probabilities": [\n' + rows + "\n  ]\n}\n"
        with atomic_write(path) as file:
            file.write(text.encode())

    @classmethod
    def load(cls, path: PathLike) -> "Table":
        """Read a table's file, and verify the table again.

        Parameters
        ----------
        path : str or Path
            A file that `save` wrote, of at most 8 MB.

        Raises
        ------
        ValueError
            If the file is damaged, or its table breaks the guarantee that it states.

        Examples
        --------
        >>> import tempfile
        >>> from flwr_mvu import Table, design_table
        >>> table = design_table(1.0)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     table.save(f"{folder}/table.json")
        ...     Table.load(f"{folder}/table.json") == table
        True
        """
        try:
            stored = json.loads(read_text(path, max_bytes=MAX_FILE_BYTES))
            _check_stored_fields(stored)
            return cls(**{name: stored[name] for name in _STORED_FIELDS})
        except (ValueError, RecursionError) as error:
            raise TableError(
                f"{path} is not a valid table. {error} Restore the file or design the table again."
            ) from error

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _digest(self) -> str:
        numbers = np.concatenate([self.probabilities.ravel(), self.alphabet, [self.epsilon]])
        return hashlib.sha256(numbers.astype("<f8").tobytes() + self.metric.encode()).hexdigest()


def check_table(table: object) -> Table:
    """Return `table` if it is a `Table`."""
    if not isinstance(table, Table):
        raise ValueError(f"table must come from design_table or Table.load, not be {table!r}.")
    return table


def describe(table: Table) -> str:
    """Return a table's name in a fingerprint, which another platform's last bits do not change."""
    rounded = table.alphabet.round(9) + 0.0  # Adding 0 turns -0 into 0.
    letters = " ".join(f"{letter:.6g}" for letter in rounded)
    bits = f"{table.input_bits}/{table.output_bits}"
    return f"<{table.metric}, epsilon {table.epsilon}, {bits} bits, alphabet {letters}>"


def _check_stored_fields(stored: object) -> None:
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise TableError(f'It lacks "format": "{FORMAT}".')
    version = stored.get("version")
    if version != VERSION:
        raise TableError(f"It has version {version!r}, and this flwr-mvu reads {VERSION}.")
    missing = [name for name in _STORED_FIELDS if name not in stored]
    if missing:
        raise TableError(f"It lacks {', '.join(missing)}.")


def _to_floats(values: object) -> np.ndarray:
    """Return a float64 copy of nested lists of numbers."""
    try:
        array = np.array(values)
    except ValueError as error:
        raise TableError("The rows of the probabilities must have one length.") from error
    if array.dtype.kind not in "fiu":
        raise TableError("The probabilities and the alphabet must hold only numbers.")
    return array.astype(np.float64)
