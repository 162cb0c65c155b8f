"""The `Table` class and its file format."""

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


@dataclass(frozen=True, eq=False)
class Table:
    """A verified table: input i/(rows-1) is sent as letter j with `probabilities[i, j]`.

    Letter j decodes to `alphabet[j]`, with a bias of at most 1e-9. For grid inputs x and y, the
    log-ratio of a letter's probabilities is at most `epsilon` ("strict"), `epsilon * |x - y|`
    ("l1") or `epsilon * (x - y)**2` ("l2"). Construction raises `ValueError` otherwise.
    """

    probabilities: np.ndarray = field(repr=False)
    alphabet: np.ndarray
    epsilon: float
    metric: str

    def __post_init__(self) -> None:
        epsilon = checks.number("epsilon", self.epsilon, 1e-9, 100)
        checks.choice("metric", self.metric, verify.METRICS)
        probabilities, alphabet = _numbers(self.probabilities), _numbers(self.alphabet)
        verify.check_form(probabilities, alphabet)
        counts = verify.to_counts(probabilities)
        verify.check_guarantee(counts, alphabet, epsilon, self.metric)
        object.__setattr__(self, "epsilon", epsilon)
        for name, array in (("probabilities", counts / verify.ONE), ("alphabet", alphabet)):
            array.flags.writeable = False
            object.__setattr__(self, name, array)

    @property
    def input_bits(self) -> int:
        """The base-2 logarithm of the number of rows."""
        return len(self.probabilities).bit_length() - 1

    @property
    def output_bits(self) -> int:
        """The bits sent for each number."""
        return len(self.alphabet).bit_length() - 1

    @property
    def variances(self) -> np.ndarray:
        """The variance of the decoded letter at each grid input. Design minimises their mean."""
        grid = np.linspace(0, 1, len(self.probabilities))
        return (self.probabilities * (self.alphabet - grid[:, None]) ** 2).sum(axis=1)

    @cached_property
    def _digest(self) -> str:
        numbers = np.concatenate([self.probabilities.ravel(), self.alphabet, [self.epsilon]])
        return hashlib.sha256(numbers.astype("<f8").tobytes() + self.metric.encode()).hexdigest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def save(self, path: PathLike) -> None:
        """Write the table as JSON, one row a line. `load` gives back the same numbers."""
        head = {"format": FORMAT, "version": VERSION, "metric": self.metric}
        fields = head | {"epsilon": self.epsilon, "alphabet": self.alphabet.tolist()}
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}," for key, value in fields.items()]
        rows = ",\n".join(f"    {json.dumps(row)}" for row in self.probabilities.tolist())
        with atomic_write(path) as file:
            file.write(
                "\n".join(["{", *lines, '  "probabilities": [', rows, "  ]", "}\n"]).encode()
            )

    @classmethod
    def load(cls, path: PathLike) -> "Table":
        """Read a table file and verify it again."""
        try:
            fields = json.loads(read_text(path, max_bytes=MAX_FILE_BYTES))
            if not isinstance(fields, dict) or fields.get("format") != FORMAT:
                raise TableError(f'It lacks "format": "{FORMAT}".')
            if fields.get("version") != VERSION:
                raise TableError(
                    f"It has version {fields.get('version')!r}, and this flwr-mvu reads {VERSION}."
                )
            names = ("probabilities", "alphabet", "epsilon", "metric")
            if missing := [name for name in names if name not in fields]:
                raise TableError(f"It lacks {', '.join(missing)}.")
            return cls(*(fields[name] for name in names))
        except (ValueError, RecursionError) as error:
            raise TableError(
                f"{path} is not a valid table. {error} Restore the file or design the table again."
            ) from error


def _numbers(values: object) -> np.ndarray:
    try:
        array = np.array(values)
    except ValueError as error:
        raise TableError("The rows of the probabilities must have one length.") from error
    if array.dtype.kind not in "fiu":
        raise TableError("The probabilities and the alphabet must hold only numbers.")
    return array.astype(np.float64)


def check_table(table: object) -> Table:
    """Return `table` if it is a `Table`."""
    if not isinstance(table, Table):
        raise ValueError(f"table must come from design_table or Table.load, not be {table!r}.")
    return table


def describe(table: Table) -> str:
    """Name a table in a way that the last bits of another platform's arithmetic do not change."""
    letters = " ".join(f"{letter:.6g}" for letter in table.alphabet.round(9) + 0.0)
    bits = f"{table.input_bits}/{table.output_bits}"
    return f"<{table.metric}, epsilon {table.epsilon}, {bits} bits, alphabet {letters}>"
