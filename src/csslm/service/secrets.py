"""Values from the environment, and the passwords in addresses, which no message may show."""

import os
import re
from urllib.parse import quote, unquote

_REFERENCE = re.compile(r"\$\{([A-Za-z_]\w*)\}")
_USER = re.compile(r"\w+://[^/]*@")
_PASSWORD = re.compile(r"://[^/:]*:([^/]+)@|[?&;](?:password|pwd|token)=([^&;]+)", re.IGNORECASE)


class Secrets:
    def __init__(self) -> None:
        self._sentinels: dict[str, str] = {}

    def expanded(self, text: str, is_secret: bool = True) -> str:
        """Fill in each ${NAME}. In an address's user and password, a value is escaped as an address needs."""
        user = _USER.search(text)

        def value_of(reference: re.Match[str]) -> str:
            if (value := os.environ.get(reference[1])) is None:
                raise ValueError(f"{reference[0]} is not set. Set it in the service's environment.")
            self.add(value * is_secret, reference[0])
            return quote(value, safe="") if user and user.start() < reference.start() < user.end() else value

        whole = _REFERENCE.sub(value_of, text)
        for found in _PASSWORD.finditer(whole):
            self.add(unquote(found[1] or found[2]))
        return whole

    def add(self, value: str, sentinel: str = "***") -> None:
        for form in filter(None, (value, quote(value, safe=""), repr(value)[1:-1])):
            self._sentinels.setdefault(form, sentinel)

    def hidden(self, text: object) -> str:
        """Return a message without them."""
        if not self._sentinels:
            return str(text)
        # A short one, such as a port, would otherwise be found inside ordinary words.
        forms = sorted(self._sentinels, key=len, reverse=True)
        patterns = (re.escape(form) if len(form) > 5 else rf"(?<!\w){re.escape(form)}(?!\w)" for form in forms)
        return re.sub("|".join(patterns), lambda found: self._sentinels[found[0]], str(text))
