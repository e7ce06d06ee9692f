"""What we assume of numba beyond its manual. A failure here after an upgrade means: read search/compiling.py again."""

import re
from pathlib import Path

import numpy as np
import pytest
from numba.core.errors import NumbaError

import aiida_csplattice
from aiida_csplattice.search.compiling import compile_progress, helper


def test_a_helper_has_no_reference_counting_and_no_wrappers_and_reports_its_progress():
    first = helper(lambda values: values[0])
    heard = []
    with compile_progress(lambda done, total: heard.append(done / total), 0, 1):
        first.compile("float64(float64[:])")
    (code,) = first.inspect_llvm().values()
    assert not re.search(r"NRT_incref|define .*(cpython|cfunc)", code)
    assert len(heard) > 10 and heard == sorted(heard) and heard[-1] < 1


def test_a_helper_that_allocates_is_refused():
    with pytest.raises(NumbaError, match="NRT"):
        helper(lambda: np.zeros(3).sum()).compile("float64()")


def test_no_other_module_uses_what_numba_does_not_document():
    private = re.compile(r"_nrt\b|no_cpython_wrapper|no_cfunc_wrapper|numba\.(core|cpython|np)\b")
    sources = Path(aiida_csplattice.__file__).parent.rglob("*.py")
    assert [path.name for path in sources if private.search(path.read_text(encoding="utf-8"))] == ["compiling.py"]
