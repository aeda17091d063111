"""A folder often holds one table twice, such as an archive and what it unpacks to."""

from surveyfit._errors import listing, warn
from surveyfit._files.finding import Found
from surveyfit._files.opening import Opened
from surveyfit._files.shard import reading

# Two files of one name and as many rows that agree this far are one table.
_BYTES_COMPARED = 1 << 20


def without_copies(opened: list[Opened]) -> list[Opened]:
    """Files that the user named are taken as they are."""
    if len(opened) == 1:
        return opened
    files = {mark for each in opened for mark in each.shard.marks()}
    alike: dict[object, list[tuple[Found, str]]] = {}
    copies = set()
    # Of two copies, the one in a subfolder goes.
    for each in sorted(opened, key=lambda each: each.is_below):
        if (found := each.found) is None or found.is_named:
            continue
        key = found.stem, frozenset(found.partitions.items()), each.shard.height
        earlier = alike.setdefault(key, [])
        originals = [origin for other, origin in earlier if _is_copy(other, found)][:1]
        if each.shard.converted_from and files.issuperset(each.shard.converted_from):
            originals = [name for name, _ in each.shard.converted_from]
        if originals:
            copies.add(each.shard.origin)
            warn(
                f"{each.shard.origin} is not read, as it seems a copy of {listing(originals, 3)}. "
                "To stack both, give them in a list."
            )
        else:
            earlier.append((found, each.shard.origin))
    # Only files that claim to be made from each other can leave none.
    kept = [each for each in opened if each.shard.origin not in copies] or opened
    if below := [each.shard.origin for each in kept if each.is_below]:
        warn(f"Files in subfolders are read too: {listing(below, 3)}. To choose, give a pattern.")
    _warn_of_links(kept)
    return kept


def _is_copy(first: Found, second: Found) -> bool:
    """For files of one stem and as many rows."""
    if first.kind != second.kind:
        return True
    one, other = first.location, second.location
    depths = {(len(each.folders), len(each.location.members)) for each in (first, second)}
    # Folders or archives side by side, one for each year, may each hold a data.csv.
    if len(depths) == 1 and (one.members or one.path.parent != other.path.parent):
        return False
    if one.name != other.name:
        return True
    with reading(other):
        return one.start(_BYTES_COMPARED) == other.start(_BYTES_COMPARED)


def _warn_of_links(opened: list[Opened]) -> None:
    first: dict[object, str] = {}
    for each in opened:
        if each.found is not None:
            location, origin = each.found.location, each.shard.origin
            earlier = first.setdefault((location.path.resolve(), location.members), origin)
            if earlier != origin:
                warn(f"{origin} is the file {earlier}, whose rows so count twice. Leave one out.")
                return
