"""What a table's cell holds besides text: a spreadsheet's error, or a list or an object that was printed into it."""

import ast
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from typing import Any

from flora_hf.app.files.limits import MAX_NESTING, check_row

_TURNS = re.compile(r"""\s*\[\s*\{\s*['"](role|content|from|value)['"]\s*:""")
# numpy puts no commas between a list's items, and writes an inner list as array([...], dtype=object).
_TOKEN = re.compile(
    r"""(?:[\s,]|dtype=[\w'<>|]+|shape=\([\d, ]*\)|(?:array|list|np\.\w+)\(|\))*+"""
    r"""('(?:[^'\\]++|\\.)*+'|"(?:[^"\\]++|\\.)*+"|[\w.+-]+|\S|\Z)""",
    re.DOTALL,
)
_WORDS = {"None": None, "nan": None, "null": None, "True": True, "true": True, "False": False, "false": False}
# What Excel, Google Sheets and LibreOffice show for a failed formula, also in German, French and Spanish.
_ERROR = re.compile(
    r"#(N/A|N/D|NV|GETTING_DATA|(NAME|NOM|¿NOMBRE)\?|¡?(DIV/0|VALUE|WERT|VALEUR|VALOR|REF|BEZUG|NUM|ZAHL|NOMBRE|NULL|"
    r"SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|PYTHON|ERROR)!)|Err:[57]\d\d"
)


def table_row(names: Sequence[str], cells: Sequence[str]) -> dict[str, str]:
    """Return a row's cells by column. A missing cell is empty, and so is one that shows an error such as `#N/A`."""
    texts = chain(("" if _ERROR.fullmatch(cell.strip()) else cell for cell in cells), repeat(""))
    return dict(zip(names, texts, strict=False))


def structured(cell: Any, where: str) -> Any:
    """Parse the list or object that is printed in `cell`, without running code. Any other cell is returned as is.

    It may be JSON, or as Python, pandas and numpy print it.
    """
    if not isinstance(cell, str) or not cell.lstrip().startswith(("[", "{")):
        return cell
    try:
        value = _parse(cell)
    except (ValueError, SyntaxError, TypeError, RecursionError) as error:
        if _TURNS.match(cell):
            raise ValueError(
                f"{where}: a cell starts like a list of turns, but is not one ({error}). "
                "If it was cut short, save the rows as JSON Lines instead."
            ) from None
        return cell
    check_row(value, where)
    return value


def _parse(cell: str) -> Any:
    try:
        return json.loads(cell, strict=False)
    except json.JSONDecodeError:
        tokens = (match[1] for match in _TOKEN.finditer(cell))
    with warnings.catch_warnings(action="ignore"):  # about unknown escapes, which stay as they are
        value = _value(next(tokens), tokens, 0)
    if rest := next(tokens, ""):
        raise ValueError(f"{rest[:20]!r} follows its end")
    return value


def _value(token: str, tokens: Iterator[str], depth: int) -> Any:
    if depth > MAX_NESTING:
        raise ValueError(f"it is nested too deeply, beyond {MAX_NESTING} levels")
    if token == "[":
        return [_value(item, tokens, depth + 1) for item in _tokens_until("]", tokens)]
    if token == "{":
        pairs = {}
        for key in _tokens_until("}", tokens):
            if next(tokens, "") != ":":
                raise ValueError(f"no colon follows {key[:20]!r}")
            pairs[_value(key, tokens, depth + 1)] = _value(next(tokens, ""), tokens, depth + 1)
        return pairs
    if token in _WORDS:
        return _WORDS[token]
    if len(token) > 1 and token[0] in "'\"":
        return ast.literal_eval(token.replace("\n", "\\n"))
    if re.fullmatch(r"[+-]?\d+", token):
        return int(token)
    if re.fullmatch(r"[+-]?\d+\.?\d*(e[+-]?\d+)?", token):
        return float(token)
    raise ValueError(f"{token[:20]!r} is not a value" if token else "it ends early")


def _tokens_until(closing: str, tokens: Iterator[str]) -> Iterator[str]:
    while (token := next(tokens, "")) != closing:
        yield token
