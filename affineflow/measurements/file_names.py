"""The turbine that a file's name gives, where each turbine has a file for each year or month."""

import re
from collections.abc import Iterator
from pathlib import PurePath

_PERIOD = re.compile(r"(?<![^\W_])(19|20)\d\d([-_.]?(0[1-9]|1[0-2])([-_.]?[0-3]\d)?|[-_ ]?[QH][1-4])?(?![^\W_])")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


def turbine_namings(files: list[str]) -> Iterator[list[str]]:
    """Yield ways to name each file's turbine: by its name, or else its folder's, without the period."""
    paths = [PurePath(file) for file in files]
    for titles in ([path.name.partition(".")[0] for path in paths], [path.parent.name for path in paths]):
        # In 2020_01 the number is a month or a turbine.
        for period in (_PERIOD, _YEAR):
            names = [re.sub(r"([-_ ])[-_ ]+", r"\1", period.sub("", title)).strip("-_ ") for title in titles]
            if all(names):
                yield names
