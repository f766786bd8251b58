"""``csslm info``."""

from csslm.cli import console, flags


def info(model: flags.Model, as_json: flags.Json = False) -> None:
    """Show what a model was fitted to, its settings and its certificate."""
    from csslm.io.model_file import load
    from csslm.report import description

    loaded = load(model)
    if as_json:
        console.as_json(description.as_data(loaded))
    else:
        console.facts(description.facts(loaded) + description.sphere_facts(loaded))
