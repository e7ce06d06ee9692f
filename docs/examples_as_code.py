"""Show the docstrings' examples as code on the API page. mkdocstrings does so under `Examples:`, but not `Example:`."""

from typing import Any

import griffe


class ExamplesAsCode(griffe.Extension):
    """Gives the heading its plural as each docstring is loaded."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
