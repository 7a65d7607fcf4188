"""What MkDocs needs in order to show the notebooks, and the examples in docstrings."""

from __future__ import annotations

import inspect
import re
from pathlib import PurePosixPath
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

from keras_tsad.models import Detector


class _NotebookPage(File):
    def is_documentation_page(self) -> bool:
        return True


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Each notebook becomes a page at its own path, so that links to and from it are checked."""
    for file in [file for file in files if file.src_uri.endswith(".ipynb")]:
        path = PurePosixPath(file.src_uri)
        text, resources = MarkdownExporter().from_filename(
            file.abs_src_path, {"unique_key": path.stem}
        )
        text = re.sub("<table[^>]*>", "<table>", text)  # So that the theme styles them.
        files.remove(file)
        files.append(_NotebookPage.generated(config, file.src_uri, content=text))
        for name, image in resources["outputs"].items():
            files.append(File.generated(config, str(path.with_name(name)), content=image))
    return files


class FenceExamples(griffe.Extension):
    """Markdown would take a doctest's `>>>` for a quotation.

    It also lists the shared arguments, which `Detector`'s docstring gets only at import.
    """

    def on_instance(self, *, obj: griffe.Object, **others: Any) -> None:
        if obj.docstring is not None:
            text = obj.docstring.value
            text = inspect.cleandoc(Detector.__doc__) if obj.name == "Detector" else text
            obj.docstring.value = re.sub(
                r"^>>>.*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE
            )
