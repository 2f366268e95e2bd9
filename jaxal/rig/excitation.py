"""Says, in the user's names, what the data fail to show."""

import numpy as np

from jaxal.errors import InputError
from jaxal.rig.record import Frame, Record
from jaxal.spec.values import Floats

_ROUNDING = 1e-12
# An input that the other columns give to five digits is taken for a rounded copy of them.
# States get no such allowance: those of an unstable plant rightly move almost as one.
_LOGGED_DIGITS = 1e-5


def require_bounded(record: Record) -> None:
    """Refuse data that leave the set unbounded, naming the columns at fault."""
    frame, count = record.frame, int(np.sum(record.weights > 0))
    if count < frame.size:
        raise InputError(
            f"too few rows: there are {count} usable steps, and this model needs at least "
            f"{frame.size}; record more"
        )
    names = ["the offset"] * frame.offset + [*frame.state_names, *frame.input_names]
    columns = np.asarray(np.linalg.qr(record.H[record.weights > 0], mode="r"))
    lengths = np.linalg.norm(columns, axis=0)
    swings = np.linalg.norm(columns[int(frame.offset) :], axis=0)
    faults: list[str] = []
    sound: list[int] = []
    for index, name in enumerate(names):
        if swings[index] <= _ROUNDING * lengths[index] and index >= frame.offset:
            faults.append(f"{name} never moves")
            continue
        others = columns[:, sound] / lengths[sound]
        shares = np.linalg.lstsq(others, columns[:, index], rcond=1e-15)[0]
        left = np.linalg.norm(columns[:, index] - others @ shares)
        is_input = index >= frame.offset + frame.states
        if left > max(_ROUNDING * lengths[index], is_input * _LOGGED_DIGITS * swings[index]):
            sound.append(index)
            continue
        sources = [
            names[other]
            for other, share in zip(sound, shares, strict=True)
            if other >= frame.offset and abs(share) > 1e-4 * swings[index]
        ]
        faults.append(f"{name} follows exactly from {', '.join(sources) or 'the offset'}")
    if faults:
        raise InputError(
            f"the data leave the set of plants unbounded, so there is no gain: "
            f"{'; '.join(faults)}. "
            "Record a run where each column moves on its own, or leave such a column out"
        )


def no_gain_advice(record: Record, E: Floats, B: Floats, B_error: Floats, tight: bool) -> list[str]:
    """Why no gain holds the whole set, and what to try."""
    frame = record.frame
    advice = ["No single gain stabilises every plant that the data allow."]
    if not tight:
        advice.append("Try --ellipsoid tight, which is smaller.")
    states = record.H[:, frame.offset : frame.offset + frame.states]
    movement = np.sqrt(np.mean(np.sum((record.X_next - states) ** 2, axis=1))) / frame.radius
    if movement < 3:
        advice.append(
            f"A typical step moves the state by only {movement:.2g} times the noise radius; "
            "try a longer --every, such as ten times this one."
        )
    unclear = np.array(frame.input_names)[np.all(np.abs(B) <= B_error, axis=0)]
    if len(unclear):
        advice.append(f"The effect of {', '.join(unclear)} may be zero; use larger moves there.")
    advice.append(f"The least excited direction is {_weakest_direction(frame, E)}.")
    return advice


def _weakest_direction(frame: Frame, E: Floats) -> str:
    """Each column counts relative to its own spread, so units do not matter."""
    spread = np.sqrt(np.diag(E))
    direction = np.linalg.eigh(E / np.outer(spread, spread))[1][:, 0]
    direction *= np.sign(direction[np.argmax(np.abs(direction))])
    names, order = [*frame.state_names, *frame.input_names], np.argsort(-np.abs(direction))
    terms = [f"{direction[i]:+.2f} {names[i]}" for i in order[:4] if abs(direction[i]) > 0.15]
    return " ".join(terms).lstrip("+")
