"""``csslm info``."""

from csslm.cli import console, flags


def info(model: flags.Model, as_json: flags.Json = False) -> None:
    """Show a model's training data, settings and certificate."""
    from csslm.model_file import files
    from csslm.report import description

    loaded = files.read(model)
    if as_json:
        console.as_json(description.as_data(loaded))
    else:
        console.facts(description.facts(loaded) + description.member_facts(loaded))
