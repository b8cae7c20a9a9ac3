import re
from pathlib import Path

PAGE = Path(__file__).resolve().parents[3] / "docs" / "distributed.md"


def example():
    (script,) = re.findall(r"^```py\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)
    exec(script, {})


def test_the_example_runs_on_two_ranks(launch, tmp_path):
    ranks = launch(2, example, folder=tmp_path)
    assert ranks.wait() == [0, 0], ranks.err
