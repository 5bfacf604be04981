"""Class names that tell of a side or a direction, which a mirror would make untrue."""

import re
from collections.abc import Iterator, Sequence

# By the kind of mirror. A word of the first list marks its class even where no class has the other.
_PLAIN = {
    "sideways": "left/right links/rechts gauche/droite izquierda/derecha izquierdo/derecho"
    " esquerda/direita sinistra/destra clockwise/anticlockwise clockwise/counterclockwise 左/右",
    "upside down": "up/down upward/downward",
    "transposed": "horizontal/vertical longitudinal/transverse",
}
_ONLY_IN_PAIRS = {
    "sideways": "l/r lh/rh lt/rt fl/fr rl/rr bl/br ul/ur ll/lr cw/ccw east/west port/starboard"
    " driver/passenger",
    "upside down": "upper/lower top/bottom north/south 上/下",
    "transposed": "h/v",
}
_LONG_WORD = 4  # letters, from which a word also counts inside another, as in `turnleft`
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]")


def _opposites(pairs: str) -> Iterator[tuple[str, str]]:
    for pair in pairs.split():
        one, other = pair.split("/")
        yield from ((one, other), (other, one))


def _words(name: str) -> tuple[str, ...]:
    return tuple(word.casefold() for word in _WORD.findall(name))


def named_twins(names: Sequence[str], mirror: str) -> set[tuple[int, int]]:
    """Return the pairs of labels whose names are each other's mirror image. A class that names a
    side, and has no such partner, is paired with itself."""
    words = list(map(_words, names))
    by_letters = {"".join(own): label for label, own in enumerate(words)}
    plain = set(_opposites(_PLAIN[mirror]))
    twins = set()
    for label, own in enumerate(words):
        for one, other in plain | set(_opposites(_ONLY_IN_PAIRS[mirror])):
            swapped = "".join(other if word == one else word for word in own)
            if one not in own and len(one) >= _LONG_WORD:
                swapped = swapped.replace(one, other)
            partner = by_letters.get(swapped, label)
            is_letter = len(own) == 1 and len(one) == 1 and len(names) > 2  # of an alphabet
            if (partner != label and not is_letter) or (one in own and (one, other) in plain):
                twins.add((min(label, partner), max(label, partner)))
    return twins
