"""The examples, and the code in the README and the guide, run and say what they should."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def run_script(name, *arguments):
        script = ROOT / "examples" / name
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(script), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run_script
    plt.close("all")


def numbers(text):
    return [float(number) for number in re.findall(r"\d+\.\d+", text)]


def test_quickstart(run):
    out = run("quickstart.py")
    assert re.search(r"198[345]Q\d .* variance", out)
    assert re.search(r"2022-01-0\d .* mean", out)
    assert Path("quickstart.png").stat().st_size > 10_000


def test_pipeline_and_grid_search(run):
    without, with_detector, wiggly, gentle = numbers(run("pipeline_and_grid_search.py"))
    assert with_detector < 0.6 * without
    assert wiggly < gentle


def test_compare_in_sktime(run):
    rows = run("compare_in_sktime.py").splitlines()[-3:]
    assert [numbers(row)[0] for row in rows] == [1, 1, 1]


def test_why_condition(run):
    seasonal, flipped = run("why_condition.py").splitlines()
    assert re.search(r"given x, \[\]; PELT on y alone, \[\d", seasonal)
    assert flipped.endswith("given x, [600]; PELT on y alone, []")


@pytest.mark.parametrize(("header", "gap"), [("DATE", "."), ("observation_date", "")])
def test_bitcoin(run, header, gap):
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=900)
    returns = rng.normal(size=900) * np.where(np.arange(900) < 450, 0.01, 0.05)
    prices = [f"{price:.2f}" for price in 7000 * np.exp(returns.cumsum())]
    prices[30] = gap
    lines = [f"{day:%Y-%m-%d},{price}" for day, price in zip(days, prices, strict=True)]
    Path("fred.csv").write_text("\n".join([f"{header},CBBTCUSD", *lines]))
    weeks = [f"{day:%Y-%m-%d},{rng.integers(30) or '<1'}" for day in days[4::7]]
    Path("trends.csv").write_text("\n".join(["Category: All", "", "Week,bitcoin: (US)", *weeks]))
    reports = run("bitcoin.py", "fred.csv", "trends.csv").split("Response:")[1:]
    assert ["random walk" in report for report in reports] == [True, False, False, False]
    assert re.search(r"2021-03-2\d .* variance", reports[3])


def test_bitcoin_readers(tmp_path):
    readers, path = runpy.run_path(str(ROOT / "examples/bitcoin_files.py")), tmp_path / "file.csv"
    path.write_text("Category: All\n\nWeek,bitcoin\n2020-01-05,<1\n2020-01-12,4\n", "utf-16")
    np.testing.assert_allclose(readers["read_interest"](path), np.arange(1, 9) / 2)
    path.write_text("DATE,CBBTCUSD\r\n2020-01-02,.\r\n2020-01-01,7174.32\r\n", "utf-8-sig")
    np.testing.assert_allclose(readers["read_prices"](path), [7174.32, np.nan])
    for row in ("01/02/2020,7000", "2020-01-02,7,000"):
        path.write_text(f"DATE,CBBTCUSD\n{row}\n")
        with pytest.raises(ValueError, match="line 2"):
            readers["read_prices"](path)


@pytest.mark.parametrize("page", ["README.md", "docs/guide.md"])
def test_code_in_the_docs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    exec(
        "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)),
        namespace,
    )
    plt.close("all")
    assert list(namespace["detector"].breaks_["time"].dt.strftime("%Y-%m")) == ["2023-03"]
