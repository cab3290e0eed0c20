"""A sweep's results on disk: an SQLite file with one row for each finished scenario."""

import json
import sqlite3
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from affineflow.errors import InputError
from affineflow.solver.numerics import Floats
from affineflow.storage import stamped, stored_version
from affineflow.studies.limits import STATUSES

FORMAT, VERSION = "sweep", 1
NUMBERS = "<f8"
_TABLES = (
    "CREATE TABLE study (document TEXT NOT NULL)",
    "CREATE TABLE outcomes (scenario INTEGER PRIMARY KEY, status TEXT NOT NULL, reason TEXT NOT NULL, ranges BLOB)",
)


class Outcome(NamedTuple):
    """`ranges` has a row (value, low, high) for each result, and is None for a scenario that failed."""

    scenario: int
    status: str
    reason: str
    ranges: Floats | None


class Store:
    def __init__(self, path: Path, fingerprint: Mapping[str, str]) -> None:
        self.path, self._fingerprint = path.absolute(), dict(fingerprint)

    @contextmanager
    def _connected(self, mode: str) -> Iterator[sqlite3.Connection]:
        try:
            uri = f"{self.path.as_uri()}?mode={mode}"
            with closing(sqlite3.connect(uri, timeout=1.0, isolation_level=None, uri=True)) as connection:
                # One run at a time, and no shared memory, which network drives lack.
                connection.execute(f"PRAGMA locking_mode = {'EXCLUSIVE' if mode == 'rwc' else 'NORMAL'}")
                yield connection
        except sqlite3.Error as error:
            cause = "another run is using it" if "locked" in str(error) else error
            raise InputError(f"Cannot use {self.path} as a sweep's store: {cause}") from error

    def _damaged(self, scenario: int) -> InputError:
        return InputError(f"{self.path} is damaged at scenario {scenario}: delete it and run the study again")

    def _check(self, connection: sqlite3.Connection) -> None:
        try:
            document = json.loads(connection.execute("SELECT document FROM study").fetchone()[0])
            stored_version(document, FORMAT, VERSION)
            stored = dict(document["fingerprint"])
        except (ValueError, TypeError, KeyError) as error:
            raise InputError(f"Cannot use {self.path} as a sweep's store: {error}") from error
        if changed := [part for part, digest in self._fingerprint.items() if stored.get(part) != digest]:
            raise InputError(
                f"{self.path} holds another study, which differs in its {' and '.join(changed)}. "
                "Delete the file to start again, or store this study elsewhere."
            )

    @contextmanager
    def writing(self, count: int) -> Iterator[tuple[set[int], Callable[[Outcome], None]]]:
        """Create or resume the store. Yield the finished scenarios, and a function that adds one for good."""
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror or error}") from error
        with self._connected("rwc") as connection:
            connection.execute("BEGIN EXCLUSIVE")
            if connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
                for table in _TABLES:
                    connection.execute(table)
                document = stamped(FORMAT, VERSION, {"fingerprint": self._fingerprint})
                connection.execute("INSERT INTO study VALUES (?)", [json.dumps(document)])
            self._check(connection)
            connection.execute("COMMIT")
            connection.execute("PRAGMA journal_mode = WAL")
            connection.execute("PRAGMA synchronous = NORMAL")

            def add(outcome: Outcome) -> None:
                ranges = None if outcome.ranges is None else outcome.ranges.astype(NUMBERS).tobytes()
                connection.execute("INSERT INTO outcomes VALUES (?, ?, ?, ?)", (*outcome[:3], ranges))

            done = set()
            for number, status in connection.execute("SELECT scenario, status FROM outcomes"):
                if not 0 <= number < count or status not in STATUSES:
                    raise self._damaged(number)
                done.add(number)
            yield done, add
            connection.execute("PRAGMA journal_mode = DELETE")

    def statuses(self) -> list[tuple[str, str]]:
        with self._connected("ro") as connection:
            self._check(connection)
            return connection.execute("SELECT status, reason FROM outcomes ORDER BY scenario").fetchall()

    def ranges(self, first: int, count: int, rows: int) -> Floats:
        """Return scenario × row × (value, low, high). Where a scenario failed, nothing is known."""
        block = np.tile([np.nan, -np.inf, np.inf], (count, rows, 1))
        query = "SELECT scenario, ranges FROM outcomes WHERE scenario >= ? AND scenario < ? AND ranges NOT NULL"
        with self._connected("ro") as connection:
            self._check(connection)
            for number, ranges in connection.execute(query, (first, first + count)):
                if not isinstance(ranges, bytes) or len(ranges) != block[0].nbytes:
                    raise self._damaged(number)
                block[number - first] = np.frombuffer(ranges, NUMBERS).reshape(rows, 3)
        return block
