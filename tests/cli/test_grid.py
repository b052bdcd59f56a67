"""`flexjax grid`, in this process. Kills and clusters are in tests/study."""

import json

import pytest

import flexjax as fj
from flexjax.cli._app import main

BAD_CELLS = """
structures = { "[red]\\u001b[2J" = "chain", nested = "nested" }
demands.base = { mean = [10, 30, 90], cv = 0.2 }
costs = { price = [50, nan], cost = 15, flex_cost = 5 }
"""


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main(["grid", *arguments])
        return stopped.value.code, *capsys.readouterr()

    return run


def test_the_example_runs_as_it_says_and_then_has_nothing_left_to_do(run, tmp_path):
    code, example, _ = run("--example")
    (tmp_path / "study.toml").write_text(example)
    code, out, err = run("study.toml", "--out", "results")
    assert code == 0
    assert out.splitlines()[0] in example
    assert "448 of 448 cells" in err
    assert "448 converged" in out
    ranked = fj.rank(fj.load_results("results"))
    for name, wins in ranked.structure[ranked["rank"] == 1].value_counts().items():
        assert [name, str(wins)] in [line.split() for line in out.splitlines()]
    assert "Solved 0 now; 448 were saved before" in run("study.toml", "--out", "results")[1]


def test_json_is_alone_and_strict(run, tmp_path):
    (tmp_path / "study.toml").write_text(BAD_CELLS)
    code, out, _ = run("study.toml", "--out", "results", "--json", "--chunk", "3")
    data = json.loads(out, parse_constant=pytest.fail)
    stored = fj.load_results("results")
    assert (code, data["version"], data["cells"], data["solved"]) == (0, 1, 4, 4)
    assert data["statuses"] == {"converged": 2, "invalid_input": 2}
    assert [row["profit"] for row in data["results"]] == [*stored.profit[:2], None, None]
    assert data["results"][1]["capacity"] == stored.capacity[1].tolist()


def test_bad_cells_are_reported_and_names_stay_text(run, tmp_path):
    (tmp_path / "study.toml").write_text(BAD_CELLS)
    code, out, _ = run("study.toml", "--out", "results")
    assert code == 0
    assert "2 converged, 2 invalid_input" in out
    assert "with cost setting 1: price is NaN" in out
    assert "[red]" in out
    assert "\x1b" not in out


def test_a_grid_with_no_valid_cell_fails(run, tmp_path):
    (tmp_path / "study.toml").write_text(BAD_CELLS.replace("[50, nan]", "-1"))
    code, _, err = run("study.toml", "--out", "results")
    assert code == 2
    assert "no cell could be solved; in the first, price is negative" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.toml", "--out", "results"], "absent.toml"),
        (["typo.toml", "--out", "results"], "the nearest is 'flex_cost'"),
        (["study.toml", "--out", "study.toml"], "is a file"),
        (["study.toml", "--out", "results", "--chunk", "0"], "chunk must be"),
        (["study.toml", "--out", "results", "--scheduler", ""], "needs an address"),
    ],
)
def test_bad_input_gets_one_message_and_no_folder(run, tmp_path, arguments, message):
    (tmp_path / "study.toml").write_text(BAD_CELLS)
    (tmp_path / "typo.toml").write_text(BAD_CELLS.replace("flex_cost", "flex-cost"))
    code, _, err = run(*arguments)
    assert (code, len(err.splitlines())) == (2, 1)
    assert message in err
    assert not (tmp_path / "results").exists()
