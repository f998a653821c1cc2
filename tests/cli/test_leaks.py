"""What a command must not show, widen or obey."""

import os
import re
import shlex

import pytest
from support import files, returns, short_fit

import tvchol
from tvchol.cli.main import main
from tvchol.cli.parser import build_parser
from tvchol.results.export import written_whole
from tvchol.store import checked

SHORT = "--chains 2 --draws 8 --thin 2 --tune 20 --seed 1"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "line",
    [
        """info f --storage-option "client_kwargs={'key': 'SECRET'}" """,
        "info f --storage-option SECRET",
        "info f --storage-options key=SECRET",
        "info f --storage_option=key=SECRET",
        "info f --storage-option key= SECRET",
        "info f --storage-option key=a secret=SECRET",
        "--storage-option key=SECRET info f",
    ],
)
def test_a_mistyped_storage_option_is_not_shown(line, capsys):
    with pytest.raises(SystemExit):
        main(shlex.split(line))
    said = capsys.readouterr().err
    assert said.startswith("tvchol: error") and "SECRET" not in said


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o664])
def test_a_replaced_file_keeps_its_rights_and_its_link(tmp_path, mode):
    (old := tmp_path / "risk.json").touch()
    old.chmod(mode), (link := tmp_path / "latest.json").symlink_to(old)
    with written_whole(link) as draft:
        draft.write_text("new")
        assert os.stat(draft).st_mode & 0o077 == 0
    assert old.read_text() == "new" and old.stat().st_mode & 0o777 == mode and link.is_symlink()


def test_no_command_prints_a_names_control_characters(capsys):
    data = returns(60, 2).set_axis(["\x1b]0;title\x07\x1b[2Ja", "b\x9b2J\x08"], axis=1)
    data.to_csv("all.csv")
    for line in (
        f"fit all.csv --end 2020-03-10 --out fit {SHORT}",
        "info fit",
        "forecast fit",
        "update fit all.csv --state state --particles 16",
        "info state",
        "export fit --columns c --out x.csv",
    ):
        main(line.split())
        shown = "".join(capsys.readouterr())
        assert shown and not re.search("[\x00-\x09\x0b-\x1f\x7f-\x9f]", shown), line
    assert "\\x1b[2Ja" in repr(tvchol.open("fit"))


@pytest.mark.parametrize("names", [["S&P 500", "Gold, spot"], ["-x", """it's "$(here)\""""], ["a\tb", " c"]])
def test_the_advice_for_damage_can_be_pasted_and_mends_it(tmp_path, capsys, names):
    data = returns(40, 2).set_axis(names, axis=1)
    whole = short_fit(data, "fit").covariance().values
    for path in (tmp_path / "fit/posterior/movement/c").rglob("*"):
        if path.is_file():
            path.write_bytes(b"x" + path.read_bytes()[1:])
    assert main(["verify", "fit"]) == 1
    flags = shlex.split(re.search(r"\((--redo.*)\)\.$", capsys.readouterr().err)[1])
    redo = build_parser().parse_args(["fit", "file", "--out", "fit", *flags]).redo
    assert redo in (names, True) and (short_fit(data, "fit", redo=redo).covariance().values == whole).all()


@pytest.mark.parametrize("is_cut", [True, False])
def test_more_damaged_rows_than_can_be_named_are_mended_too(tmp_path, monkeypatch, is_cut):
    monkeypatch.setattr(checked, "_MOST_NAMED", 2)
    whole = files(short_fit(returns(), "fit")._stored.store.location.folder / "posterior")
    for path in (tmp_path / "fit/posterior/movement/c").rglob("*"):
        if path.is_file():
            path.write_bytes(path.read_bytes()[:100] if is_cut else b"x" + path.read_bytes()[1:])
    with pytest.raises(tvchol.TvcholError, match=r"redo=True \(--redo\)"):
        tvchol.open("fit").covariance().compute()
    short_fit(returns(), "fit", redo=not is_cut)
    assert files("fit/posterior") == whole
