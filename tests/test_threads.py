import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import returns, short_fit

import tvchol
from tvchol import TvcholWarning, errors


@pytest.mark.slow
def test_fits_on_threads_silence_no_later_warning():
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: short_fit(returns(30, 1, seed)), range(12)))
    assert not [entry for entry in warnings.filters if entry[:3] == ("ignore", None, Warning)]


def test_each_thread_collects_its_own_warnings():
    def task(name):
        with errors.collecting() as messages:
            errors.warn(name)
            with ThreadPoolExecutor(1) as pool, pytest.warns(TvcholWarning, match="another"):
                pool.submit(errors.warn, "another thread's").result()
        return messages

    assert task("mine") == ["mine"]


def test_tasks_look_nothing_up_in_an_index(monkeypatch):
    """pandas builds an index's table on first use, and a second thread then finds it half built."""
    fit = short_fit(returns(60, 6), model=tvchol.Model(factors=1, lags=1), dates=10)
    lazy = fit.covariance(), fit.mean()
    expected = [each.values for each in lazy]
    monkeypatch.setattr(type(fit.data.index), "get_indexer", None)
    for each, values in zip(lazy, expected, strict=True):
        assert (each.data.compute() == values).all()
