"""Makes a page of the site from each notebook, with the outputs that it was committed with."""

import base64
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

NOTEBOOKS = Path(__file__).parent.parent / "notebooks"


def _fenced(text: str, language: str) -> str:
    return f"````{language}\n{text.rstrip()}\n````"


def _output(output: dict[str, Any], name: str, assets: dict[str, bytes]) -> str:
    data = {kind: "".join(text) for kind, text in output.get("data", {}).items()}
    if "image/png" in data:
        picture = f"{name}-{len(assets)}.png"
        assets[picture] = base64.b64decode(data["image/png"])
        return f"![The figure that the code above draws]({picture})"
    # xarray's HTML brings styles of its own, so tables alone are shown as HTML.
    table = re.search(
        r'<table border="1" class="dataframe">(.*)</table>', data.get("text/html", ""), re.S
    )
    if table:
        return f"<table>{' '.join(table[1].split())}</table>"
    return _fenced(data.get("text/plain") or "".join(output["text"]), "{ .text .output .no-copy }")


def _parts(path: Path, assets: dict[str, bytes]) -> Iterator[str]:
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "code":
            yield _fenced(source, "python")
            yield from (_output(output, path.stem, assets) for output in cell["outputs"])
        else:
            yield re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", source).replace("](../docs/", "](../")
    yield f"[Download this notebook]({path.name}){{ download }}"


def on_files(files: Files, config: Any) -> Files:
    for path in sorted(NOTEBOOKS.glob("*.ipynb")):
        assets: dict[str, Any] = {}
        page = "\n\n".join(_parts(path, assets))
        for name, content in (
            assets | {f"{path.stem}.md": page, path.name: path.read_bytes()}
        ).items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """A link to a notebook, which works in a clone, leads to its page in the site."""
    return re.sub(r"\]\(\.\./((?:\.\./)*notebooks/\w+)\.ipynb", r"](\1.md", markdown)
