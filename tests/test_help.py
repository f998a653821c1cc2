"""`help()` is enough: each public callable tells its arguments and its result, and has an example that runs."""

import doctest
import inspect
import re

import pytest

import tvchol
from tvchol.plots.accessor import Plots
from tvchol.plots.risk import BacktestPlots

SKLEARN, SKFOLIO = tvchol.sklearn.DynamicCovariance, tvchol.skfolio.DynamicCovariance
# Each owner's examples go on from that of a class.
OWNERS = {
    "tvchol": (tvchol, None),
    "simulate": (tvchol.simulate, None),
    "Model": (tvchol.Model, tvchol.Model),
    "Fit": (tvchol.Fit, tvchol.Fit),
    "Fit.plot": (Plots, tvchol.Fit),
    "Fits": (tvchol.Fits, tvchol.Fits),
    "Tracker": (tvchol.Tracker, tvchol.Tracker),
    "Backtest.plot": (BacktestPlots, tvchol.Backtest),
    "sklearn": (SKLEARN, SKLEARN),
    "skfolio": (SKFOLIO, SKFOLIO),
}
pytestmark = pytest.mark.filterwarnings("ignore::tvchol.TvcholWarning")


def members(owner, is_wanted=inspect.isroutine):
    names = getattr(owner, "__all__", None) or dir(owner)
    found = (getattr(owner, name) for name in names if not name.startswith("_"))
    return [each for each in found if is_wanted(each) and getattr(each, "fget", each).__module__.startswith("tvchol")]


@pytest.mark.parametrize("name", OWNERS)
def test_arguments_and_results_are_told_and_typed(name):
    owner = OWNERS[name][0]
    assert all(each.__doc__ for each in members(owner, inspect.isdatadescriptor))
    for function in [*members(owner), *[owner] * (owner in (tvchol.Model, SKLEARN, SKFOLIO))]:
        text, signature = inspect.getdoc(function), inspect.signature(function)
        told = re.findall(r"^    \**(\w+): ", text.partition("Args:")[2].partition("\n\n")[0], re.MULTILINE)
        assert told == [each for each in signature.parameters if each != "self"], function
        assert "Returns:" in text or signature.return_annotation in (None, "None"), function
        assert not re.search(r"\bAny\b", str(signature)), function


@pytest.mark.slow(but="Fit")
@pytest.mark.parametrize("name", OWNERS)
def test_the_examples_run(name, users_folder):
    (owner, first), names = OWNERS[name], {}
    for each in filter(None, [first, *members(owner)]):
        example = doctest.DocTestParser().get_doctest(inspect.getdoc(each), names, each.__qualname__, None, 0)
        result = doctest.DocTestRunner().run(example, clear_globs=False)
        assert result.attempted and not result.failed, each
        names = names or example.globs
