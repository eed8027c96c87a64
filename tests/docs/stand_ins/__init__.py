"""Small simulated files under the names that the manual's commands use.

A page's module has the page's name and a list, ``WRITERS``, of functions that fill the working directory.
"""

from importlib import import_module
from importlib.util import find_spec

import numpy as np

from tests.docs.stand_ins.brain import subject


def write_stand_ins(page):
    """Write the files that a page names; one subject's, for a page that has no module."""
    module = f"{__name__}.{page.stem.lower().replace('-', '_')}"
    for writer in import_module(module).WRITERS if find_spec(module) else [subject]:
        writer(np.random.default_rng(0))
