"""What the sampler keeps with each trial. It is the one file that uses Optuna's private names.

A *note* is a JSON object in the system attribute "skde". docs/tuning-optuna.md lists its fields.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial

from skde.persistence._files import check_version

FORMAT_VERSION = 1
_NOTE = "skde"
_CONSTRAINTS = "constraints"

Note = Mapping[str, Any]


def identity(study: Study) -> tuple[Any, int]:
    """Return the storage and the study's number in it."""
    return study._storage, study._study_id


def all_trials(study: Study) -> list[FrozenTrial]:
    """Return the trials uncopied. ``get_trials`` would show only one bracket under Hyperband."""
    return study._storage.get_all_trials(study._study_id, deepcopy=False)


def read_note(trial: FrozenTrial) -> Note:
    """Return a trial's note, which is empty if another sampler made the trial."""
    note = trial.system_attrs.get(_NOTE)
    if note is None:
        return {}
    version = note.get("version") if isinstance(note, dict) else None
    if not isinstance(version, int):
        raise ValueError(f"The attribute {_NOTE!r} of trial {trial.number} is damaged: {note!r}")
    check_version(f"Trial {trial.number}", version, FORMAT_VERSION)
    return note


def claimed_keys(note: Note) -> list[int]:
    """Return the keys by which a note reserves its planned point."""
    return [int(note[field], 16) for field in ("key", "slot") if field in note]


def write_note(study: Study, trial: FrozenTrial, note: Note) -> None:
    """Replace the note of a running trial."""
    study._storage.set_trial_system_attr(
        trial._trial_id, _NOTE, {**note, "version": FORMAT_VERSION}
    )


def read_constraints(trial: FrozenTrial) -> dict[str, float]:
    """Return a trial's constraint values, from a list or from Optuna 5's attribute for each."""
    attributes, prefix = trial.system_attrs, f"{_CONSTRAINTS}:"
    listed = {str(index): value for index, value in enumerate(attributes.get(_CONSTRAINTS) or ())}
    named = {key: value for key, value in sorted(attributes.items()) if key.startswith(prefix)}
    return listed | {key.removeprefix(prefix): value for key, value in named.items()}


def write_constraints(study: Study, trial: FrozenTrial, values: Sequence[float]) -> None:
    """Store constraint values in the form that this version of Optuna prefers."""
    attributes: dict[str, Any] = {_CONSTRAINTS: values}
    if hasattr(trial, "set_constraint"):
        attributes = {f"{_CONSTRAINTS}:{index}": value for index, value in enumerate(values)}
    for key, value in attributes.items():
        study._storage.set_trial_system_attr(trial._trial_id, key, value)


def enqueued_params(trial: FrozenTrial) -> Mapping[str, Any]:
    """Return the parameters that ``enqueue_trial`` fixed."""
    return trial.system_attrs.get("fixed_params", {})
