"""A made-up table of orders, with codes, columns that imply one another, and a memo."""

import numpy as np
import pandas as pd

TOWNS = ["Marseille", "Bordeaux", "Toulouse", "Grenoble", "Strasbourg", "Saint Etienne"]
_REGIONS = ["coast", "coast", "plain", "mountains", "plain", "mountains"]
_MEMO = (
    ["payment for", "deposit on", "balance of", "monthly rent for", "second instalment on", "delivery of"],
    ["garden", "kitchen", "office", "wooden", "folding", "leather", "spare", "outdoor", "antique", "painted"],
    ["chairs", "tables", "lamps", "shelves", "cushions", "curtains", "mirrors", "benches", "carpets", "blinds"],
    ["", "", "as agreed", "by post", "with thanks", "see letter", "before noon"],
)


def orders(rows, seed=0):
    rng = np.random.default_rng(seed)
    place = rng.integers(30, size=rows)
    return pd.DataFrame(
        {
            "ref": [f"P{1000 + number}" for number in range(rows)],
            "postcode": [f"F-{13_000 + 517 * number}" for number in place],
            "town": np.array(TOWNS)[place % 6],
            "region": np.array(_REGIONS)[place % 6],
            "amount": rng.lognormal(7, 0.7, rows).round(2),
            "items": rng.integers(1, 30, rows),
            "memo": [
                " ".join(words).strip() for words in zip(*(rng.choice(words, rows) for words in _MEMO), strict=True)
            ],
        }
    )
