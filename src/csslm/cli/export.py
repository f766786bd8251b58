"""``csslm export``."""

from pathlib import Path
from typing import Annotated

from typer import Option

from csslm.cli import console, flags


def export(
    model: flags.Model,
    output: Annotated[Path, Option("--output", "-o", metavar="OUT.onnx", help="The ONNX file to write.")],
) -> None:
    """Write a model as ONNX, to score rows outside Python."""
    console.check_output(output, model)
    from csslm.export import trial
    from csslm.export.graph import STRING
    from csslm.export.models import graph_of
    from csslm.model_file import files
    from csslm.tables.atomic import replacing

    saved = files.read(model)
    exported = graph_of(saved)
    graph, error = exported.model, trial.check(saved, exported)
    with replacing(output) as stream:
        stream.write(graph.SerializeToString())
    texts = [port.name for port in graph.graph.input if port.type.tensor_type.elem_type == STRING]
    lists = {
        "Double inputs": [port.name for port in graph.graph.input if port.name not in texts],
        "String inputs": texts,
        "Outputs": [port.name for port in graph.graph.output],
    }
    checked = f"in onnxruntime on {trial.ROWS} made-up rows: scores agree to {error:.0e}, and so do alarms"
    console.facts([*((title, ", ".join(names)) for title, names in lists.items() if names), ("Checked", checked)])
    console.say(f"Wrote {output}")
