"""Run the examples in the package's docstrings."""

import doctest
from importlib import import_module
from pathlib import Path

import aiida_csplattice

PACKAGE = Path(aiida_csplattice.__file__).parent


def modules_with_examples():
    """Their names. Only the text is read, so that collecting the tests imports none of them."""
    paths = [path for path in sorted(PACKAGE.rglob("*.py")) if ">>> " in path.read_text(encoding="utf-8")]
    names = [".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in paths]
    return [name.removesuffix(".__init__") for name in names]


def needs_a_campaign(name):
    """Whether a module's examples question the stored campaign `cuau`."""
    return name.startswith("aiida_csplattice.campaigns.")


def run_examples(name):
    """Fail unless each example prints what it says. doctest prints the differences."""
    results = doctest.testmod(import_module(name), optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    assert results.attempted and not results.failed
