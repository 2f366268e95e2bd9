"""From steps that fit their noise bound to a model: the set, its error bars and a checked gain."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxal.engine.names import find_fit
from jaxal.engine.reweighting import check_fit_size
from jaxal.engine.settings import stage_weights
from jaxal.errors import InputError
from jaxal.maths.status import Status
from jaxal.rig.excitation import no_gain_advice, require_bounded
from jaxal.rig.gain import find_gain, scaled_weights
from jaxal.rig.history import History
from jaxal.rig.model import Basis, Model
from jaxal.rig.noise_bound import Locate, Sifted, fit_warnings
from jaxal.rig.weighting import fit_set
from jaxal.spec.schema import Weights


class SetOptions(Weights):
    ellipsoid: str


def estimate(
    sifted: Sifted, options: SetOptions, history: History, locate: Locate, warnings: Sequence[str]
) -> Model:
    """`history` is where the data end, and `warnings` are those from reading them."""
    frame, set_fit = sifted.record.frame, find_fit(options.ellipsoid)
    frame = dataclasses.replace(frame, outliers=frame.outliers + len(sifted.outliers))
    record = dataclasses.replace(sifted.record, frame=frame)
    weights = stage_weights(*scaled_weights(options, frame))
    check_fit_size(set_fit, frame.states, frame.inputs)
    require_bounded(record, as_weighted=not set_fit.tight)
    if sifted.outliers and len(record.H) == frame.size:
        raise InputError(
            "a reading is wrong, and there are too few rows to tell which; record more"
        )
    radius = np.float64(max(frame.radius, sifted.smallest.radius * (1 + 1e-9)))
    fitted, support = fit_set(record, radius, set_fit)
    if not (fitted.bounded and fitted.consistent):
        raise InputError("rounding in these data is as large as the noise; give a larger radius")
    feasible, K, P = find_gain(frame.state_space(fitted.plants), weights)

    # In the user's units, with the known rows below the learned ones.
    first, known_rows = frame.leading, (0, frame.states - frame.outputs)
    centre = frame.scale[:, None] * np.asarray(fitted.plants.centre) / frame.sample_scale
    centre = np.vstack([centre, np.pad(frame.shift, ((0, 0), (first, 0)))])
    root = frame.sample_scale[:, None] * np.asarray(fitted.plants.root)
    learned_G = np.outer(frame.scale, frame.scale) * np.asarray(fitted.plants.G)
    G = np.pad(learned_G, known_rows)
    errors = np.outer(np.sqrt(np.diag(G)), np.linalg.norm(np.linalg.inv(root), axis=0))
    edges = [int(frame.offset), first, first + frame.states]
    offset, B_d, A, B = np.split(centre, edges, axis=1)
    offset_error, B_d_error, A_error, B_error = np.split(errors, edges, axis=1)
    root = root[first:, first:]
    E = root @ root.T
    log_volume = len(E) / 2 * np.linalg.slogdet(learned_G)[1]
    log_volume -= frame.outputs * np.log(np.diag(root)).sum()

    (doubts, errors_are_noise), advice = fit_warnings(sifted, locate), []
    if feasible is False:
        advice = ["No single gain stabilises every plant that the data allow."]
        if errors_are_noise:
            unclear = np.all((np.abs(centre) <= errors)[: frame.outputs], axis=0)
            advice += no_gain_advice(record, E, unclear, options.ellipsoid)
        else:
            advice.append("The errors are not noise, which widens the set: see the warning's cure.")
    elif K is None:
        advice = [f"No gain passed the check; {Status.UNDECIDED.advice()}."]
    locations = map(locate, sorted(sifted.outliers))
    history = History(frame, history.rows)
    return Model(
        samples=len(record.H),
        ellipsoid=options.ellipsoid,
        noise_radius=frame.shown(float(frame.radius)),
        smallest_radius=frame.shown(sifted.smallest.radius),
        radius_is_estimate=frame.radius_is_estimate,
        A=A,
        B=B,
        offset=offset[:, 0] if frame.offset else None,
        A_error=A_error,
        B_error=B_error,
        offset_error=offset_error[:, 0] if frame.offset else None,
        E=E,
        G=G,
        log_volume=float(log_volume),
        feasible=feasible,
        K=None if K is None else K / frame.state_scale,
        P=None if P is None else P / np.outer(frame.state_scale, frame.state_scale),
        advice=tuple(advice),
        warnings=(*warnings, *doubts),
        state_names=frame.state_names,
        input_names=frame.input_names,
        period=frame.period,
        _basis=Basis(record, fitted.plants, float(fitted.log_volume), support, history),
        lags=frame.lags,
        output_names=frame.output_names,
        disturbance_names=frame.disturbance_names,
        B_d=B_d if frame.disturbances else None,
        B_d_error=B_d_error if frame.disturbances else None,
        outliers=tuple((location.source, location.number) for location in locations),
    )
