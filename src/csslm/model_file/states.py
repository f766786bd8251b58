"""The state files of formats 5 to 7, which were archives. Later ones are databases."""

from pathlib import Path

from csslm.model_file import archive, state_migration
from csslm.model_file.codecs import TEXT, list_of
from csslm.model_file.contents import STATE_KIND
from csslm.model_file.trees import STATE
from csslm.monitor.fitted import Fitted
from csslm.monitor.store.database import Stored, damaged


def read_archive(path: Path, model: Fitted) -> tuple[Stored, list[str]]:
    """Return the state, and the alarms that may not have been written. It need not be of this model's fit."""
    try:
        tree = archive.read(path)
        with archive.suspecting(path):
            if tree["class"] == STATE_KIND:
                entities = [entity.id for entity, _ in model.expected] if tree["fit"] == model.digest else None
                labels = {entity.label: entity.id for entity, _ in model.expected}
                upgraded = state_migration.upgraded(tree["state"], model.training.first, entities, labels)
                state = STATE.read(state_migration.with_answers(upgraded))
                # Such a file does not name its keys.
                keys = [] if tree["state"]["$record"] == "State" else model.watched.keys or ["some key"]
                feed = model.feed._replace(keys=keys)
                return Stored(TEXT.read(tree["fit"]), feed, state), list_of(TEXT).read(tree["unsent"])
    except ValueError as error:
        raise (error if "newer" in str(error) else damaged(path)) from None
    raise damaged(path, "holds a model, and not a state")
