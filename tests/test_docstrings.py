"""Every public name explains itself, with an example that runs."""

import doctest
import inspect
import re

import pytest

import alia_torch as alia

PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (alia, alia.files, alia.imaging, alia.operators, alia.prox)
    for name in module.__all__
    if callable(getattr(module, name))
}
every_name = pytest.mark.parametrize("name", PUBLIC)


@every_name
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    report = []
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, globs={}):
        doctest.DocTestRunner(verbose=False).run(example, out=report.append)
    assert not report, "".join(report)


@every_name
def test_it_has_an_example_and_names_each_argument(name):
    entry = PUBLIC[name]
    assert ">>> " in entry.__doc__
    # Users read these, and never make one.
    if entry.__name__ not in ("ConvergenceWarning", "Status", "Progress", "History", "Function") and not (
        inspect.isclass(entry) and issubclass(entry, alia.Result)
    ):
        described = re.findall(r"^    \**([\w, ]+): ", inspect.getdoc(entry), re.MULTILINE)
        taken = inspect.signature(entry.__init__ if inspect.isclass(entry) else entry).parameters
        assert set(taken) <= {"self", *", ".join(described).split(", ")}
