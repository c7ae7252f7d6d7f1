"""Write api.md from the docstrings: python docs/make_reference.py"""

import inspect
import re
from pathlib import Path
from typing import Any

import krr_dask
from krr_dask import datasets, tables

CORE = "KRR KRRClassifier KRRCV Kernel ASkotch load kernel_product local_cluster ConvergenceDisplay"
METHODS = {
    "KRR": ["fit", "predict", "predict_interval", "predict_gradient", "score", "save"],
    "KRRClassifier": ["predict", "predict_proba", "decision_function", "score"],
    "ASkotch": ["paper"],
    "ConvergenceDisplay": ["from_estimator", "plot"],
    "Table": ["find", "read"],
}


def _signature(item: Any) -> str:
    signature = inspect.signature(item)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    return str(signature.replace(parameters=parameters, return_annotation=signature.empty))


def _markdown(doc: str) -> str:
    """Turn the sections of a docstring into bold headings over lists."""
    lines, is_list, indent = [], False, ""
    for line in re.sub(r"^(\w+)\n-{3,}$", r"\1:", doc, flags=re.MULTILINE).splitlines():
        if re.fullmatch("(Parameters|Args|Attributes|Returns|Notes):", line):
            lines += [f"**{line[:-1]}**", ""]
            is_list, indent = line != "Notes:", None
        elif is_list and line:
            indent = line[: len(line) - len(line.lstrip())] if indent is None else indent
            text = line.removeprefix(indent)
            if text.startswith(" "):
                lines.append("  " + text.strip())
            elif indent:
                lines.append("- " + re.sub(r"^(\w+):", r"`\1`:", text))
            else:
                name, _, kind = text.partition(" : ")
                lines.append(f"- `{name}` ({kind})" if kind else f"- `{name}`")
        else:
            lines.append(line)
    return "\n".join(lines)


def _entry(level: str, name: str, item: Any) -> str:
    call = f"{name}{_signature(item)}"
    return f"{level} {name}\n\n`{call}`\n\n{_markdown(inspect.getdoc(item) or '')}\n"


def render() -> str:
    assert set(CORE.split()) == set(krr_dask.__all__)
    parts = ["# API reference\n\nGenerated from the docstrings. Nothing else is public.\n"]
    for module, names in (
        (krr_dask, CORE.split()),
        (datasets, datasets.__all__),
        (tables, tables.__all__),
    ):
        prefix = module.__name__.removeprefix("krr_dask").lstrip(".")
        for name in names:
            item = getattr(module, name)
            parts.append(_entry("##", f"{prefix}.{name}".lstrip("."), item))
            parts += [_entry("###", f"{name}.{m}", getattr(item, m)) for m in METHODS.get(name, ())]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
