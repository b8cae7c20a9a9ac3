"""Every public name explains itself, with an example that runs."""

import doctest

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
