"""The chain of steps that brings the tree of any released format up to the current one.

A step takes the tree of one format and returns that of the next. It works on plain trees and imports none of the
package's classes, so it never has to change again. A model must give the same scores after it as before.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from csslm.model_file import state_migration

Tree: TypeAlias = dict[str, Any]


def _to_format_2(tree: Tree) -> Tree:
    """The default detector gains neighbours, votes, a guard and directions. A format 1 model has none of them."""
    if tree["class"] != "AutoCSSLM":
        return tree
    learnt = tree["learnt"]
    columns, old = learnt["encoder"]["columns"], learnt["ensemble"]
    for column in columns:
        _bend_tails(column["coder"])
    widths = [column["width"] for column in columns]
    if sum(widths) + 1 != len(old["mean"]):
        raise ValueError("the features do not fit the rest")
    owners = np.repeat(np.arange(len(columns)), widths)
    learnt["ensemble"] = {
        "$record": "Ensemble",
        "members": [_member_with_lens(member) for member in old["members"]],
        "neighbours": [],
        "guard": None,
        "weights": old["weights"],
        "trim": old["trim"],
        "suggestions": {"$record": "Suggestions", "mean": old["mean"], "whitening": old["whitening"], "owners": owners},
        "directions": np.zeros(len(columns), np.int64),
    }
    learnt["checked"], learnt["origin"] = 0, _origin_as_record(dict(learnt["origin"]["$pairs"]))
    tree["parameters"]["$pairs"] += [["clean", False], ["directions", None]]
    return tree


def _bend_tails(coder: Tree) -> None:
    """Squashed tails now turn logarithmic at a knee, which was always 2. Ranks and sides are new."""
    if coder["$record"] == "Number":
        coder.update(knee=2.0 if coder.pop("squash") else None, ranks=None, side=0)
    elif coder["$record"] == "Date" and coder["weekend"] is not None:
        _bend_tails(coder["weekend"])


def _member_with_lens(member: Tree) -> Tree:
    """A member held a whole estimator, and now holds its sphere and settings."""
    estimator, view = member["sphere"], member.pop("view")
    derived = ("nu", "mu", "b", "normal_label", "warm_start")
    settings = {name: value for name, value in estimator["parameters"]["$pairs"] if name not in derived}
    return member | {
        "lens": {"$record": "Lens", "view": view, "votes": None},
        "sphere": estimator["fitted"],
        "settings": {"$record": "SphereSettings"} | settings,
    }


def _origin_as_record(origin: Tree) -> Tree | None:
    if not origin:
        return None
    return {"$record": "Origin"} | origin | {"rule": {"$record": "Rule"} | dict(origin["rule"]["$pairs"])}


def _to_format_3(tree: Tree) -> Tree:
    """The columns gain profiles, which an older model lacks. A date later than a span of decades stood at its end."""
    if tree["class"] != "AutoCSSLM":
        return tree
    tree["learnt"]["profiles"] = None
    for column in tree["learnt"]["encoder"]["columns"]:
        if column["coder"]["$record"] == "Date":
            column["coder"]["later"] = 1.0
    return tree


def _to_format_4(tree: Tree) -> Tree:
    """A sphere's centre may be reduced. An older one is whole."""
    if tree["class"] == "AutoCSSLM":
        spheres = [member["sphere"] for member in tree["learnt"]["ensemble"]["members"]]
    else:
        spheres = [tree.get("best", tree)["fitted"]]
    for sphere in spheres:
        sphere["reduction"] = None
    return tree


def _to_format_5(tree: Tree) -> Tree:
    """A file may hold a monitor, or its state. The other models are as they were."""
    return tree


def _to_format_6(tree: Tree) -> Tree:
    """Several records gain fields, each of which is empty or off in an older model."""
    if tree["class"] == "Monitor":
        tree["parameters"]["$pairs"] += [["by", None], ["label_delay", None]]
    places = np.empty(0, np.int64)
    gained: dict[str, Tree] = {
        "Schema": {"forms": {"$pairs": []}},
        "Category": {"spellings": {"$pairs": []}, "is_key": False},
        "Date": {"has_slots": False},
        "Readings": {"dates": places},
        "Groups": {"constant": places},
        "Neighbours": {"allowances": np.empty(0)},
        "Watched": {"keys": []},
        "Incident": {"entity": ""},
        "Ensemble": {"usual": None, "isolation": None},
    }
    return _with_fields(tree, gained)


def _to_format_7(tree: Tree) -> Tree:
    """A column may be text, and the guard gains three checks that an older one does without."""
    return _with_fields(tree, {"Readings": {"implications": [], "stand_ins": None}, "Category": {"pattern": ""}})


def _to_format_8(tree: Tree) -> Tree:
    """Every monitor has the same kind of state, and a cadence. A state's own file is left to `states`."""
    if tree["class"] != "Monitor":
        return tree
    learnt = tree["learnt"]
    expected = learnt.pop("roster", {"expected": []})["expected"]
    if learnt["$record"] != "Watcher":
        learnt["expected"] = expected
    if learnt["$record"] == "Events":
        # The longest usual gap is not on record. A long weekend must not pass for a silence.
        step, weekend = learnt["habits"]["lull"] / 5, 4 * 86_400e6 * (learnt["watched"]["clock"]["kind"] == "date")
        cadence = {"step": step, "regular": False, "due": np.empty(0), "allowed": max(100.0, weekend / step)}
        learnt["cadence"] = {"$record": "Cadence"} | cadence
    ids = {each["entity"]["label"]: each["entity"]["hash"] ^ each["entity"]["key"] for each in expected}
    roster = [each["entity"]["hash"] ^ each["entity"]["key"] for each in expected]
    return tree | {"state": state_migration.upgraded(tree["state"], learnt["training"]["first"], roster, ids)}


def _to_format_9(tree: Tree) -> Tree:
    """A monitor has more parameters, and answers. An older series or fleet keeps its records, for `monitor.legacy`."""
    if tree["class"] == "Monitor":
        unset = ("context", "false_incidents", "holidays", "metric", "min_change", "min_duration", "value")
        tree["parameters"]["$pairs"] += [["adapt", True], *([name, None] for name in unset)]
        tree["state"] = state_migration.with_answers(tree["state"])
    return tree


def _to_format_10(tree: Tree) -> Tree:
    """Events may have sums, pairs and an exposure, and a time may be in two columns. An older model has neither."""
    if tree["class"] != "Monitor":
        return tree
    tree["parameters"]["$pairs"].append(["exposure", None])
    habits = {"amounts": np.empty(0, np.int64), "pairs": [], "window": 0.0, "first": 0.0}
    gained: dict[str, Tree] = {"Events": {"exposure": None}, "Habits": habits, "Habit": {"poolings": np.empty(0)}}
    return _with_fields(tree, gained | {"Watched": {"other_time": None, "other_unit": 1.0}})


def _with_fields(tree: Any, gained: dict[str, Tree]) -> Any:
    """Add fields to every record of some kinds."""
    for branch in tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else ():
        _with_fields(branch, gained)
    if isinstance(tree, dict) and isinstance(tree.get("$record"), str):
        tree |= gained.get(tree["$record"], {})
    return tree


#: The first takes format 1 to format 2, and so on.
STEPS: list[Callable[[Tree], Tree]] = [
    _to_format_2,
    _to_format_3,
    _to_format_4,
    _to_format_5,
    _to_format_6,
    _to_format_7,
    _to_format_8,
    _to_format_9,
    _to_format_10,
]


def current_format() -> int:
    """Return the number of the format that is written."""
    return len(STEPS) + 1


def upgraded(tree: Tree, version: int) -> Tree:
    """Take a tree of this format through every later step."""
    for step in STEPS[version - 1 :]:
        tree = step(tree)
    return tree
