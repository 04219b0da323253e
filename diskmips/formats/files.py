"""Files to batches."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from diskmips.formats.arrays import array_source
from diskmips.formats.batch import Source
from diskmips.formats.options import Request


def files_source(paths: Sequence[Any], request: Request) -> Source:
    return array_source(np.load(paths[0], mmap_mode="r"), str(paths[0]), request)
