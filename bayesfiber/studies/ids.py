"""Join two lists of subjects or scans by their ids."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from bayesfiber.core.errors import InputError
from bayesfiber.core.notes import note, note_dropped
from bayesfiber.core.wording import listed

SUBJECT_COLUMNS = ("subjectID", "participant_id", "subject", "participant", "sub", "subj", "ID", "eid")
SESSION_COLUMNS = ("sessionID", "session", "ses", "visit", "timepoint")


def match_ids(
    left: Sequence[str], right: Sequence[str], left_name: str, right_name: str
) -> tuple[np.ndarray, np.ndarray]:
    """Positions in ``left`` and in ``right`` of the ids that both hold, in the order of ``left``.

    Ids are text: ``007`` is not ``7``. ``sub-01`` matches ``01``, and ``7.0`` matches ``7``, where neither has an
    exact match. That is noted, and so are the ids left out. The names are those of the files, for messages.
    """
    left, right = [str(one) for one in left], [str(one) for one in right]
    for ids, name in (left, left_name), (right, right_name):
        if repeated := [one for one, count in Counter(ids).items() if count > 1]:
            raise InputError(f"{name}: these ids are repeated: {listed(repeated)}. Give each one row.")
    places = {one: position for position, one in enumerate(right)}
    pairs = {one: one for one in left if one in places}
    spare_left = _by_bare_id(one for one in left if one not in pairs)
    spare_right = _by_bare_id(one for one in right if one not in pairs)
    loose = {one: spare_right[bare] for bare, one in spare_left.items() if bare in spare_right}
    if loose:
        one, other = next(iter(loose.items()))
        note(f"Ids were matched without 'sub-' or '.0', such as {one} in {left_name} with {other} in {right_name}.")
    pairs |= loose
    if not pairs:
        raise InputError(
            f"{left_name} and {right_name} share no id: one has {listed(left, 3)}; the other has "
            f"{listed(right, 3)}. Write the ids the same way in both, leading zeros included."
        )
    _note_unmatched(left, set(pairs), left_name, right_name)
    _note_unmatched(right, set(pairs.values()), right_name, left_name)
    kept = [position for position, one in enumerate(left) if one in pairs]
    return np.array(kept), np.array([places[pairs[left[position]]] for position in kept])


def _by_bare_id(ids: Iterable[str]) -> dict[str, str]:
    bare = {one: re.sub(r"^sub-|(?<=\d)\.0$", "", one, flags=re.IGNORECASE) for one in ids}
    uses = Counter(bare.values())
    return {key: one for one, key in bare.items() if uses[key] == 1}


def _note_unmatched(ids: Sequence[str], matched: set[str], name: str, other_name: str) -> None:
    if unmatched := [one for one in ids if one not in matched]:
        note_dropped(name, f"ids that {other_name} lacks ({listed(unmatched, 50)})", len(unmatched))
