"""The pretrained models that `sevennet:MODEL` can name. They are listed here since importing SevenNet takes seconds."""

from aiida_csplattice.errors import did_you_mean

# The best on alloys of the models that come with the package, so that the default needs no download.
DEFAULT_MODEL = "7net-mf-0"
# A model that was trained on several kinds of DFT must be told which one to predict: its `modal`. `mpa` is PBE as in
# the Materials Project, which SevenNet's authors recommend.
DEFAULT_MODALS: dict[str, str | None] = {
    "7net-0": None,
    "7net-0_22may2024": None,
    "7net-l3i5": None,
    "7net-mf-0": "R2SCAN",
    "7net-mf-ompa": "mpa",
    "7net-omat": None,
    "7net-omni": "mpa",
    "7net-omni-i8": "mpa",
    "7net-omni-i12": "mpa",
}


def model_name(word: str) -> str:
    """Return the one spelling of a model: `SevenNet-Omni`, `7net-omni` and `omni` all give `7net-omni`."""
    name = "7net-" + word.strip().lower().removeprefix("sevennet-").removeprefix("7net-")
    # A checkpoint file can run code, so it is given in `arguments`, which are never taken from an archive.
    if name not in DEFAULT_MODALS:
        raise ValueError(
            f"SevenNet has no model {word!r}.{did_you_mean(name, DEFAULT_MODALS)} "
            "Give a checkpoint file of your own with --set relaxer.arguments.model=FILE."
        )
    return name
