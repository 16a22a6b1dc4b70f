"""Every code block of the docs runs, and prints the `text` block that follows it."""

import re
import runpy

import pytest

from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", re.DOTALL)


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, capsys):
    text, scope = page.read_text(encoding="utf-8"), {}
    for code, printed in BLOCK.findall(text):
        exec(code, scope)
        assert capsys.readouterr().out == printed
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists()
    for target in re.findall(r"^make (\w+)", text, re.MULTILINE):
        assert f"\n{target}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("design_sweep", "1,000,000 designs"),
        ("from_failure_log", "replace at failure"),
        ("gradient_search", "repair rate 6.76"),
        ("maintenance_policy", "best: 2 crew"),
        ("own_models", "cold spares"),
        ("plan_a_plant", "2 spares, 1 crew"),
        ("rank_uncertainties", "failure  "),
        ("tune_own_model", "inspect at 0."),
    ],
)
def test_example(name, expected, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert expected in capsys.readouterr().out


def test_the_figures_are_drawn(monkeypatch, tmp_path):
    monkeypatch.setattr("sys.argv", ["paper_figures.py"])
    figure = runpy.run_path(str(ROOT / "examples" / "paper_figures.py"))["figure"]
    assert all(ax.lines for ax in figure.axes) and (tmp_path / "paper_figures.png").exists()


def test_every_figure_of_the_models_is_drawn(monkeypatch, tmp_path):
    folder = ROOT / "docs" / "figures"
    monkeypatch.setattr("sys.argv", ["draw_models.py", str(tmp_path)])
    runpy.run_path(str(folder / "draw_models.py"), run_name="__main__")
    assert {x.name for x in tmp_path.glob("*.svg")} == {x.name for x in folder.glob("*.svg")}
