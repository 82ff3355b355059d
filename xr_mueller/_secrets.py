"""Keep the passwords and tokens of URLs out of all that is shown or stored."""

import re

STARS = "***"

_SECRETS = re.compile(
    r"""
      (?<=://) (?!\w:[/\\]) [^/\s:]* : (?! : | \d+ (?:[/\s'"?]|$) ) [^@\n]{0,512} (?:@[^/\s@]*)* (?=@)  # user:password@
    | (?: (?<=http://) | (?<=https://) ) [^/\s?]+ (?=@)                  # token@
    """,
    re.VERBOSE | re.IGNORECASE,
)
# In other URLs than those of the web, "?" may be part of a glob.
_QUERY = re.compile(
    r"""(https?://[^?\n'"]{0,4096}\? | ://[^?\n'"]{0,4096}\?(?=[\w.%-]+=)) (?:(?!::)[^\s'"])+""",
    re.VERBOSE | re.IGNORECASE,
)
_BARE = re.compile(r"""[^\s'"]+(?=@)|(?<=\?)[\w.%-]+=[^\s'"]*""")


def hidden(text: str, *, bare: bool = False) -> str:
    """The text, with stars for the credentials and the query of each URL in it.

    With `bare`, also where the scheme is left out, as a file system spells its own paths.

    >>> hidden("Cannot open 'zip://a.npy::https://lab:hunter2@example.org:8080/a.zip?token=abc'.")
    "Cannot open 'zip://a.npy::https://***@example.org:8080/a.zip?***'."
    """
    text = _QUERY.sub(rf"\1{STARS}", _SECRETS.sub(STARS, text))
    return _BARE.sub(STARS, text) if bare else text
