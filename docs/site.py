"""MkDocs hooks. They add the README, and the files outside docs/ that pages link to."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_PAGES = {
    "index.md": "README.md",
    "contributing.md": "CONTRIBUTING.md",
    "changelog.md": "CHANGELOG.md",
}
_LINK = re.compile(r"\]\((?!https:|#)([^)#]+)")


def on_files(files: Files, config: Any) -> Files:
    outside = {name: ROOT / source for name, source in _PAGES.items()}
    for page in [*outside.values(), *ROOT.glob("docs/*.md")]:
        for target in (page.parent / link for link in _LINK.findall(page.read_text("utf-8"))):
            if (name := _in_site(target)).startswith("files/"):
                outside[name] = target
    for name, path in outside.items():
        files.append(File.generated(config, name, abs_src_path=str(path.resolve())))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    folder = ROOT if page.file.src_uri in _PAGES else ROOT / "docs"
    return _LINK.sub(lambda link: f"]({_in_site(folder / link[1])}", markdown)


def _in_site(target: Path) -> str:
    """Files from elsewhere get a folder of their own, and pages among them are served as text."""
    path = target.resolve().relative_to(ROOT).as_posix()
    names = {source: name for name, source in _PAGES.items()}
    if path in names or path.startswith("docs/"):
        return names.get(path, path.removeprefix("docs/"))
    return f"files/{path}" + ".txt" * (target.suffix in (".md", ""))
