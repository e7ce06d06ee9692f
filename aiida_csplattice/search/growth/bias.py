"""The bias that steers growth away from what it has already made.

Each neighbourhood of a finished structure, and each symmetry image of it, rises by `STEP`. An incomplete neighbourhood
takes the average over its fillings, like the rest of the energy.

That average is kept in one of two forms. Where the classes of incomplete neighbourhoods are numbered, a raise is spread
over them at once and reading is one look-up. Otherwise each raised neighbourhood is a *word* with one bit for each of
its images, and reading counts the images that agree with the filled sites.
"""

from typing import NamedTuple

import numpy as np

from aiida_csplattice.search.compiling import helper, inlined
from aiida_csplattice.search.growth.neighbourhoods import Neighbourhoods
from aiida_csplattice.search.simd import count_bits, first_bit

STEP = 1e-3  # eV, as in the paper


class Bias(NamedTuple):
    """The `energies` of the classes, or of the `used` words, with the run in which each was last `raised`.

    ``words[position, label]`` marks the images with that label there. `empty` is the label of an empty site, and the
    one after it marks the site that is being filled.
    """

    empty: int
    energies: np.ndarray
    raised: np.ndarray
    words: np.ndarray
    kinds: np.ndarray
    used: np.ndarray
    agreeing: np.ndarray
    digits: np.ndarray


def new_bias(hoods: Neighbourhoods, empty: int, most_words: int) -> Bias:
    """Return a bias of zero."""
    words = 0 if len(hoods.shares) else most_words
    entries, positions = len(hoods.shares) or words, hoods.sites.shape[1]
    marks, kinds = np.zeros((positions, empty, words), dtype=np.int64), np.zeros(words, dtype=np.int64)
    scratch = np.empty(words, dtype=np.int64), np.empty(positions, dtype=np.int64)
    return Bias(empty, np.zeros(entries), np.full(entries, -1), marks, kinds, np.zeros(1, dtype=np.int64), *scratch)


@inlined
def add_bias(
    hoods: Neighbourhoods, bias: Bias, kind: int, around: np.ndarray, places: np.ndarray, choices: int, out: np.ndarray
) -> int:
    """Add the bias of the neighbourhood ``around[places]`` for each choice of label, and count its empty sites.

    One that holds the new site several times is met as often, so it adds that share of its bias.
    """
    code = own = copies = empties = 0
    for position in range(hoods.sizes[kind] - 1, -1, -1):
        label = around[places[position]]
        is_own = label > bias.empty
        code, own = code * (bias.empty + 1) + (0 if is_own else label), own * (bias.empty + 1) + is_own
        copies, empties = copies + is_own, empties + (label == bias.empty)
    if len(hoods.shares):
        share = 1.0 if copies == 1 else 1.0 / copies
        for label in range(choices):
            out[label] += share * bias.energies[np.uint32(hoods.classes[kind, np.uint64(code + label * own)])]
    else:
        for position in range(hoods.sizes[kind]):
            bias.digits[position] = around[places[position]]
        _add_from_words(hoods, bias, kind, copies, choices, out)
    return empties


@inlined
def _agree(hoods: Neighbourhoods, bias: Bias, kind: int) -> float:
    """Mark the images of each word that agree with the filled `digits`, and count the ways to fill the empty ones."""
    fillings, agreeing = 1.0, bias.agreeing[: bias.used[0]]  # three shells of fcc would overflow an integer
    for word in range(len(agreeing)):
        agreeing[word] = -np.int64(bias.kinds[word] == kind)
    for position in range(hoods.sizes[kind]):
        if bias.digits[position] == bias.empty:
            fillings *= hoods.species[kind, position]
        elif bias.digits[position] < bias.empty:
            marks = bias.words[position, bias.digits[position]]
            for word in range(len(agreeing)):
                agreeing[word] &= marks[word]
    return fillings


@inlined
def _add_from_words(hoods: Neighbourhoods, bias: Bias, kind: int, copies: int, choices: int, out: np.ndarray) -> None:
    share, first = 1.0 / (_agree(hoods, bias, kind) * copies), 0
    while bias.digits[first] <= bias.empty:
        first += 1
    for word in range(bias.used[0]):
        if bias.agreeing[word]:
            for label in range(choices):
                images = bias.agreeing[word] & bias.words[first, label, word]
                for position in range(first + 1, hoods.sizes[kind] if copies > 1 else 0):
                    images &= bias.words[position, label, word] if bias.digits[position] > bias.empty else -1
                out[label] += share * bias.energies[word] * count_bits(images)


@helper
def raise_bias(hoods: Neighbourhoods, bias: Bias, kind: int, run: int) -> None:
    """Raise the complete neighbourhood in ``bias.digits``, unless this run has raised it already."""
    if len(hoods.shares):
        _raise_classes(hoods, bias, kind, run)
        return
    _agree(hoods, bias, kind)
    word = 0
    while word < bias.used[0] and not bias.agreeing[word]:
        word += 1
    if word == len(bias.kinds):
        return
    if word == bias.used[0]:
        _new_word(hoods, bias, kind)
    if bias.raised[word] != run:
        bias.raised[word] = run
        bias.energies[word] += STEP


@helper
def _new_word(hoods: Neighbourhoods, bias: Bias, kind: int) -> None:
    word = bias.used[0]
    bias.used[0], bias.kinds[word] = word + 1, kind
    for image in range(hoods.orders[kind]):
        permutation, twins = hoods.images[kind, image], -1
        for position in range(hoods.sizes[kind]):
            twins &= bias.words[position, bias.digits[permutation[position]], word]
        if not twins:
            for position in range(hoods.sizes[kind]):
                bias.words[position, bias.digits[permutation[position]], word] |= 1 << image


@inlined
def _raise_classes(hoods: Neighbourhoods, bias: Bias, kind: int, run: int) -> None:
    """Visit every way to empty some sites, one site changing at a time. `digits` become those changes of the code."""
    classes, size, changes = hoods.classes[kind], hoods.sizes[kind], bias.digits
    code, stride = 0, 1
    for position in range(size):
        code += stride * changes[position]
        changes[position] = stride * (bias.empty - changes[position])
        stride *= bias.empty + 1
    whole = classes[code]
    if bias.raised[whole] == run:
        return
    bias.raised[whole] = run
    bias.energies[whole] += STEP
    amount = STEP / hoods.shares[whole]
    for subset in range(1, 1 << size):
        toggled = np.uint64(first_bit(subset))
        code += changes[toggled]
        changes[toggled] = -changes[toggled]
        partial = np.uint32(classes[np.uint64(code)])
        bias.energies[partial] += amount * hoods.shares[partial]
