import ast
import dataclasses
from pathlib import Path

import covgpu as cg
from covgpu.results.labelled import Labelled


def test_only_results_knows_what_an_estimate_holds():
    def names(kind):
        return {*dir(kind), *(field.name for field in dataclasses.fields(kind))}

    private = {name for name in names(cg.Estimate) - names(Labelled) if name.startswith("_")}
    private = {name for name in private if not name.endswith(("__", "_html_"))} | {"_params"}
    root, found = Path(cg.__file__).parent, []
    for path in set(root.rglob("*.py")) - set((root / "results").glob("*.py")):
        for node in ast.walk(ast.parse(path.read_bytes())):
            match node:
                case ast.Attribute(value=ast.Name("self")):
                    pass
                case ast.Attribute(attr=name) | ast.keyword(arg=name) if name in private:
                    found.append(f"{path.name}:{node.lineno} uses {name}")
                case ast.Call(func=ast.Name("Estimate") | ast.Attribute(attr="Estimate")):
                    found.append(f"{path.name}:{node.lineno} does not use make_estimate")
    assert {"_matrix", "_made"} <= private
    assert not found
