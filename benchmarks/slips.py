"""Tables with slips of the keyboard planted in their words, and made-up logs, for measuring `scan` and text."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

SLIPS = ("next key", "any key", "dropped", "added", "doubled", "swapped")
_KEYBOARD = ("1234567890", "qwertyuiop", "asdfghjkl", "zxcvbnm")
_PLACES = {key: (row, column) for row, keys in enumerate(_KEYBOARD) for column, key in enumerate(keys)}


def worded_tables(folder: Path) -> Iterator[tuple[str, pd.DataFrame, list[str]]]:
    """Yield each table that has columns of text, with their names. Dates and numbers are no text."""
    for path in sorted([*(folder / "tables").iterdir(), *(folder / "raw").iterdir()]):
        table = pd.read_csv(path, sep=";" if "skab" in path.name else ",", keep_default_na=False, na_values=[""])
        worded = [name for name in table.select_dtypes(exclude="number") if "date" not in name.lower()]
        if worded:
            yield path.name.partition(".")[0], table.drop(columns="anomaly", errors="ignore"), worded


def slipped(value: str, slip: str, rng: np.random.Generator) -> str:
    place = int(rng.integers(len(value)))
    before, letter, after = value[:place], value[place], value[place + 1 :]
    row, column = _PLACES.get(letter.lower(), (3, 3))
    near = [key for key, (r, c) in _PLACES.items() if max(abs(r - row), abs(c - column)) == 1]
    key = str(rng.choice(list(_PLACES) if slip == "any key" else near))
    key = key.upper() if letter.isupper() else key
    typed = {"dropped": after, "added": letter + key + after, "doubled": 2 * letter + after}
    return before + (typed | {"swapped": after[:1] + letter + after[1:]}).get(slip, key + after)


def with_slips(
    table: pd.DataFrame, worded: list[str], share: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make one slip in each of some rows, and list them. One that gives another value of its column is made again."""
    table, made = table.astype(dict.fromkeys(worded, object)), []
    known = {name: {"", *table[name].dropna().str.strip().str.lower()} for name in worded}
    for row in rng.choice(len(table), round(share * len(table)), replace=False).tolist():
        while True:
            name, slip = str(rng.choice(worded)), str(rng.choice(SLIPS))
            value = table.at[row, name]
            if isinstance(value, str) and (wrong := slipped(value, slip, rng)).strip().lower() not in known[name]:
                break
        table.at[row, name] = wrong
        made.append({"row": row, "column": name, "slip": slip, "meant": value, "wrong": wrong})
    return table, pd.DataFrame(made)


_TEMPLATES = {
    "English": (
        "Received block blk_{id} of size {n} from /{ip}",
        "Served block blk_{id} to /{ip}",
        "Session opened for user {name} by (uid={n})",
        "GET /api/orders/{hex} returned 200 in {n} ms",
        "Deleting block blk_{id} file /data/{hex}/current",
        "Unexpected error while serving blk_{id} to /{ip}",
        "Session refused for user {name} by (uid={n})",
        "Served block blk_{id} of size {n} from /{ip}",
    ),
    "Russian": (
        "Получен блок {id} размером {n} от {ip}",
        "Пользователь {name} вошёл в систему",
        "Запрос {hex} выполнен за {n} мс",
        "Удалён файл {hex} на узле {ip}",
        "Резервная копия {id} создана",
        "Ошибка записи на диск узла {ip}",
        "Запрос {hex} отклонён за {n} мс",
        "Пользователь {name} заблокирован",
    ),
    "Chinese": (
        "收到数据块{id}，大小{n}，来自{ip}",
        "用户{name}登录成功",
        "请求{hex}完成，耗时{n}毫秒",
        "已删除节点{ip}上的文件{hex}",
        "备份{id}已创建",
        "磁盘控制器故障，数据丢失",
        "用户{name}登录失败",
        "请求{hex}超时，耗时{n}毫秒",
    ),
}
LANGUAGES, OLD_TEMPLATES, NEW_TEMPLATES = tuple(_TEMPLATES), range(5), range(5, 8)


def log(language: str, rows: int, rng: np.random.Generator, template: int | None = None) -> pd.DataFrame:
    """Make lines of the old templates, or of one that is given, with ids that are always new and six numbers."""

    def line(template: int) -> str:
        return _TEMPLATES[language][template].format(
            id=rng.integers(10**15),
            n=rng.integers(10**5),
            ip=".".join(map(str, rng.integers(256, size=4))),
            hex=rng.bytes(4).hex(),
            name="".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz"), rng.integers(4, 9))),
        )

    kinds = rng.choice(OLD_TEMPLATES, rows, p=[0.4, 0.3, 0.17, 0.1, 0.03]) if template is None else [template] * rows
    return pd.DataFrame(rng.lognormal(size=(rows, 6))).add_prefix("x").assign(message=list(map(line, kinds)))
