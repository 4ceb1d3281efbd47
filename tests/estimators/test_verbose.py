"""What ``verbose`` prints."""

from helpers import noisy_problem

from skkaczmarz import SparseKaczmarzRegressorCV

X, y = noisy_problem(60, 10)


def test_only_verbose_prints_and_from_the_first_pass_on(make, capsys):
    make().fit(X, y)
    assert not capsys.readouterr().out
    model = make(verbose=1).fit(X, y)
    first, *rest = capsys.readouterr().out.splitlines()
    assert first == f"[{type(model).__name__}] checking and measuring X"
    assert rest and all(line.startswith(f"[{type(model).__name__}") for line in rest)


def test_each_fold_reports_under_its_own_name(capsys):
    SparseKaczmarzRegressorCV([2, 4], cv=3, n_jobs=2, verbose=1).fit(X, y)
    out = capsys.readouterr().out
    assert all(out.count(f", fold {k} of 3] ") >= 2 for k in (1, 2, 3))
    assert "fitting all rows at the size 4" in out
