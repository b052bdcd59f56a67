"""The interface is a promise: what tests/interface.txt lists may be added to, never changed."""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import flexjax as fj
from docs import make_reference as docs

ROOT = Path(__file__).parents[1]


def interface():
    for name in fj.__all__:
        thing = getattr(fj, name)
        yield docs.signature(name, thing)
        for key, member in docs.members(thing).items():
            yield f"{name}.{docs.signature(key, member)}"
    yield from (f"Status {status.code} {status}" for status in fj.Status)
    for name, command in docs.commands().items():
        yield " ".join(["flexjax", name])
        yield from sorted(f"flexjax {name} {docs.flag(each)}" for each in command.params)


def test_public_names_and_flags_are_those_promised():
    assert list(interface()) == (ROOT / "tests/interface.txt").read_text("utf-8").splitlines()


def test_every_module_is_private():
    modules = [path for path in (ROOT / "flexjax").rglob("*.py") if not path.name.startswith("_")]
    assert not modules


@pytest.mark.parametrize("name", fj.__all__)
def test_every_public_name_has_a_docstring(name):
    thing = getattr(fj, name)
    assert thing.__doc__
    for key, member in docs.members(thing).items():
        assert inspect.getdoc(member) or f"{key}:" in thing.__doc__, key


def test_the_reference_is_current():
    written = (ROOT / "docs/reference.md").read_text("utf-8")
    assert written == docs.reference(), "run `make reference`"
    assert all(f"### {name}\n" in written for name in fj.__all__)


def test_help_and_version_answer_without_jax():
    script = f"""
import contextlib, sys
from flexjax.cli._app import main
names = {list(docs.commands())}
for arguments in [["--version"], ["--help"], *([name, "--help"] for name in names)]:
    with contextlib.suppress(SystemExit):
        main(arguments)
assert not {{"jax", "pandas", "numpy"}} & set(sys.modules)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.startswith(f"flexjax {fj.__version__}\n")
    assert done.stdout.count("Usage") == 1 + len(docs.commands())
