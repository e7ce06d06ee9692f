"""VASP's errors in the words and layouts that its versions 5 and 6 print."""

from textwrap import wrap

import pytest

from aiida_csplattice.relax.vasp_errors import FailedRun, remedies, stop_message

STEP = "DAV:   1     0.5E+02    0.5E+02   -0.1E+04  1200   0.1E+03\n"
HARMLESS = (
    " VERY BAD NEWS! internal error in subroutine IBZKPT:\n"
    " Reciprocal lattice and k-lattice belong to different class of lattices. Often results are still useful... 48\n"
)


def boxed(message):
    lines = [*wrap(message, 66), "", "  ---->  I REFUSE TO CONTINUE WITH THIS SICK JOB ... BYE!!! <----"]
    return "\n".join([" " + "-" * 77, *(f"|     {line:72}|" for line in lines), " " + "-" * 77, ""])


def plain(message):
    """As VASP 5 prints it: once for each rank, and then the MPI library's farewell."""
    return f" {message}\n".replace(": ", ":\n ", 1) * 4 + "application called MPI_Abort(MPI_COMM_WORLD, 1)\n"


@pytest.mark.parametrize("layout", [boxed, plain])
@pytest.mark.parametrize(
    ("message", "tag"),
    [
        ("HNFORM: k-point generating vectors and reciprocal lattice are incommensurate.", "isym"),
        ("LAPACK: Routine ZPOTRF failed! 1 1 1", "potim"),
        ("ERROR in EDDIAG: call to ZHEEV/ZHEEVX/DSYEV/DSYEVX failed! error code was 25400", "ncore"),
        ("VERY BAD NEWS! internal error in subroutine BZINTS: Tetrahedron method fails", "ismear"),
        ("VERY BAD NEWS! internal error in subroutine SGRCON: Found some non-integer element", "symprec"),
        ("VERY BAD NEWS! internal error in subroutine IBZKPT: Error: point group operation missing 2", "symprec"),
        ("RHOSYG internal error: stars are not distinct", "symprec"),
        ("Error EDDDAV: Call to ZHEGV failed. Returncode = 7 1 8", "algo"),
        ("ERROR in subspace rotation PSSYEVX: not enough eigenvalues found", "algo"),
    ],
)
def test_a_stop_is_read_and_has_a_remedy(layout, message, tag):
    output = HARMLESS + STEP + layout(message)
    assert stop_message(output) == message
    assert tag in remedies([FailedRun(output, {"ncore": 4}, bands=16)])[0]


def test_a_message_that_vasp_ran_on_after_is_no_stop():
    output = HARMLESS + STEP + " ZBRENT: interpolating\n"
    assert (stop_message(output), remedies([FailedRun(output, {}, bands=16)])) == (None, [None])


def test_remedies_come_in_turn_never_repeat_a_run_and_end():
    failed = FailedRun(STEP + plain("LAPACK: Routine ZPOTRF failed!"), {"isym": 0}, bands=16, is_static=True)
    assert remedies([failed] * 3) == [{"algo": "All"}, None, None]


def test_a_warning_and_a_stop_are_mended_in_one_retry():
    output = "| you have included TOO FEW BANDS!! |\n" + STEP + " ZBRENT: fatal error in bracketing\n"
    assert remedies([FailedRun(output, {}, bands=40)]) == [{"nbands": 50, "ibrion": 1}]


def test_a_mistake_in_the_incar_is_not_retried():
    output = plain("Error reading item 'ENCUT' from file INCAR.")
    assert stop_message(output)
    assert remedies([FailedRun(output, {}, bands=16)]) == [None]
