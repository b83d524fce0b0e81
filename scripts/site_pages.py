"""MkDocs hooks for what has no file in docs/: the README, the API and the tables of options."""

import importlib
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from reference import expanded

ROOT = Path(__file__).parents[1]
MODULES = (
    "mpmap",
    "mpmap.analysis.spectra",
    "mpmap.analysis.diagnostics",
    "mpmap.analysis.montecarlo",
)
_INTRODUCTION = "# API\n\nThis page is made from the docstrings. Start with [Python](python.md)."


def on_files(files: Files, config: MkDocsConfig) -> Files:
    home = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    files.append(File.generated(config, "api.md", content=_api()))
    for path in sorted((ROOT / "examples").glob("*.py")):
        files.append(File.generated(config, f"examples/{path.name}", abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    return expanded(markdown).replace("](../examples/", "](examples/")


def _api() -> str:
    parts = [_INTRODUCTION]
    for name in MODULES:
        module = importlib.import_module(name)
        public = [getattr(module, one) for one in module.__all__]
        parts += [f"## `{name}`", *(f"::: {one.__module__}.{one.__name__}" for one in public)]
    return "\n\n".join(parts)
