"""Read SIM lists: a YAML mapping by name, srsLTE's user_db.csv, or a SIM vendor's sheet."""

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from pydantic import Field, ValidationError, ValidationInfo, field_validator

from sledge.errors import InputError, Mistake
from sledge.testbed.document import read_document, read_text
from sledge.testbed.fields import LocalPath, Model, Scope, scope_of
from sledge.testbed.mistakes import mistakes_in
from sledge.testbed.subscribers import Subscriber, SubscriberName, plain_digits

_USER_DB = (
    "name",
    "algorithm",
    "imsi",
    "key",
    "op_type",
    "op/opc",
    "amf",
    "sqn",
    "qci",
    "ip_alloc",
)
"""The columns of a file that has no header."""
_OLDER_USER_DB = tuple(column for column in _USER_DB if column not in ("algorithm", "ip_alloc"))
"""The columns of older srsLTE releases, whose SIMs all use Milenage."""
_HEADINGS = {
    re.sub(r"[^a-z]", "", column): column for column in (*_USER_DB, "op", "opc", "cluster")
}
_HEADINGS |= {"k": "key", "ki": "key", "auth": "algorithm", "algo": "algorithm"}
"""The column for each heading, which is compared by its letters alone."""

Row = dict[str, str]
"""The cells of a row that are not empty, by column."""


class SubscriberList(Model):
    """The keys that list SIMs: at the top of a testbed file, or in a service's section."""

    subscribers_file: LocalPath | None = None
    subscribers: Mapping[SubscriberName, Subscriber] = Field(default={}, validate_default=True)
    """After validation, this includes the SIMs of `subscribers_file`."""

    @field_validator("subscribers")
    @classmethod
    def _add_the_file(
        cls, own: Mapping[str, Subscriber], info: ValidationInfo
    ) -> Mapping[str, Subscriber]:
        path = info.data.get("subscribers_file")
        filed = read_subscribers(Path(path), scope_of(info)) if path else {}
        if repeated := sorted(own.keys() & filed.keys()):
            raise ValueError(f"has {', '.join(repeated)}, and so has {path}")
        return {**filed, **own}


class _Listing(Model):
    subscribers: Mapping[SubscriberName, Subscriber] = {}


def read_subscribers(path: Path, scope: Scope) -> Mapping[str, Subscriber]:
    """The SIMs of a file, by name. Raises InputError, and adds to the scope's warnings."""
    if path.suffix.lower() in (".csv", ".tsv"):
        subscribers = _read_table(path, scope)
    elif path.suffix.lower() in (".xlsx", ".xls", ".ods"):
        raise InputError(Mistake((), "is a spreadsheet. Save it as CSV", str(path)))
    else:
        document = read_document(path)
        subscribers, mistakes = _validate(document.data, scope)
        document.refuse(mistakes)
    if not subscribers:
        scope.warnings.append(Mistake((), "has no SIMs", str(path)))
    return subscribers


def _read_table(path: Path, scope: Scope) -> Mapping[str, Subscriber]:
    rows, mistakes = _rows(path)
    uses = Counter(_safe_name(row) for row in rows.values())
    subscribers: dict[str, Subscriber] = {}
    for line, row in rows.items():
        # srsepc ignores names, so a list may repeat them or have none.
        name = _safe_name(row)
        if not name or uses[name] > 1:
            imsi = plain_digits(row.get("imsi", ""))
            name = imsi if re.fullmatch(r"[0-9]{15}", imsi) else "unnamed"
        read, wrong = _read_row(name, row, scope)
        wrong += [Mistake((name,), "is repeated") for name in read.keys() & subscribers.keys()]
        mistakes += (replace(each, file=str(path), line=line) for each in wrong)
        subscribers |= read
    if mistakes:
        raise InputError(*mistakes)
    if repeated := [name for name, count in uses.items() if name and count > 1]:
        cause = f"the SIMs that share a name ({', '.join(repeated)}) go by their IMSIs instead"
        scope.warnings.append(Mistake((), cause, str(path)))
    static = [at for at, row in rows.items() if row.get("ip_alloc", "dynamic").lower() != "dynamic"]
    if static:
        cause = "static IP addresses are dropped. Each cell gives a SIM one from its own subnet"
        scope.warnings.append(Mistake((), cause, str(path), static[0]))
    return subscribers


def _rows(path: Path) -> tuple[dict[int, Row], list[Mistake]]:
    """The file's SIMs by line, and the lines whose cells do not fit the columns."""
    lines = dict(_split_lines(path))
    header = next((line for line, cells in lines.items() if _is_header(cells)), 0)
    columns = _columns(lines[header]) if header else list(_USER_DB)
    if not header and all(len(cells) == len(_OLDER_USER_DB) for cells in lines.values()):
        columns = list(_OLDER_USER_DB)
    if header and (cause := _header_mistake(columns)):
        raise InputError(Mistake((), cause, str(path), header))
    rows, mistakes = {}, []
    for line, cells in lines.items():
        is_title = line < header and not _has_number(cells)
        if is_title or _is_header(cells):
            continue
        if any(cells[len(columns) :]) or (len(cells) < len(columns) and not header):
            wanted = (
                f"the header's {len(columns)}" if header else f"{','.join(_USER_DB)}, or a header"
            )
            cause = f"has {len(cells)} columns. It should have {wanted}"
            mistakes.append(Mistake((), cause, str(path), line))
        else:
            rows[line] = {
                key: cell for key, cell in zip(columns, cells, strict=False) if key and cell
            }
    return rows, mistakes


def _split_lines(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The line number and the cells of each row that is neither empty nor a comment."""
    text = re.sub(r'(?m)^[ \t"]*(#|sep=).*', "", read_text(path))
    delimiter = max(",;\t|", key=re.sub(r'"[^"]*"', "", text).count)
    reader = csv.reader(text.split("\n"), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            # A spreadsheet keeps a number's leading zeros if it is written '001 or ="001".
            cells = [cell.strip().lstrip("=").strip("'\"") for cell in cells]
            if any(cells):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(Mistake((), f"is not valid CSV: {error}", str(path), line)) from None


def _columns(headings: list[str]) -> list[str]:
    """The column that each heading names, or "" for one that is of no use, such as a PIN."""
    return [_HEADINGS.get(re.sub(r"[^a-z0-9]", "", heading.lower()), "") for heading in headings]


def _is_header(cells: list[str]) -> bool:
    return "imsi" in _columns(cells) and not _has_number(cells)


def _has_number(cells: list[str]) -> bool:
    """Whether a cell is long enough to be an IMSI or a key."""
    return any(re.search(r"[0-9A-Fa-f]{13}", cell) for cell in cells)


def _header_mistake(columns: list[str]) -> str | None:
    if "key" not in columns or not {"op", "opc", "op/opc"} & {*columns}:
        return "should have the columns IMSI, Ki (or Key) and OPc (or OP)"
    if repeated := [column for column, count in Counter(columns).items() if column and count > 1]:
        return f"has two columns for {repeated[0]}"
    return None


def _safe_name(row: Row) -> str:
    """The row's name as a testbed file can refer to it: "Lab phone 2" becomes Lab-phone-2."""
    plain = unicodedata.normalize("NFKD", row.get("name", "")).encode("ascii", "ignore").decode()
    return "-".join(re.findall(r"[\w.-]+", plain)).lstrip("_.-")[:63]


def _read_row(name: str, row: Row, scope: Scope) -> tuple[Mapping[str, Subscriber], list[Mistake]]:
    card = {key: cell for key, cell in row.items() if key in Subscriber.model_fields}
    if "op/opc" in row or "op_type" in row:  # one column has the key, and op_type says which it is
        kind = row.get("op_type", "").lower()
        if kind not in ("op", "opc"):
            return {}, [Mistake((), "should have op or opc in its op_type column")]
        card[kind] = row.get("op/opc") or card.pop("opc", "") or card.pop("op", "")
    return _validate({name: card}, scope)


def _validate(data: object, scope: Scope) -> tuple[Mapping[str, Subscriber], list[Mistake]]:
    try:
        listing = _Listing.model_validate({"subscribers": data}, context=scope)
    except ValidationError as error:
        return {}, [replace(each, path=each.path[1:]) for each in mistakes_in(error, (), scope)]
    return listing.subscribers, []
