import html
from pathlib import Path

import pytest
from IPython.core.formatters import DisplayFormatter

import bayesfiber as bf

STORED = sorted((Path(__file__).parents[1] / "stored").glob("*.nc"))


@pytest.mark.parametrize(
    "path",
    [path for path in STORED if not path.name.startswith(("atlas", "standard_atlas", "space"))],
    ids=lambda path: path.stem,
)
def test_every_model_s_fit_shows_its_answer_and_verdict(path):
    fit = bf.load_posterior(path)
    shown, _ = DisplayFormatter().format(fit)
    answer, card = shown["text/plain"].splitlines()[0], html.unescape(shown["text/html"])
    assert all(words in card for words in (answer, f"Verdict: {fit.diagnose().verdict}", *fit.diagnose().reasons))
    assert len(card) < 3000
