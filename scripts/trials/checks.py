"""Judging a finished run against the reference and against its twin."""

import json
import re

import h5py
import numpy as np

import wrom_hpc
from scripts.trials.reference import Reference, draws
from scripts.trials.studies import FIELDS, POINTWISE

_FRESH, _WITNESSES, _SAMPLES = 12, 4, 20_000
# A run warns at 5% of the deviation. Few draws measure that loosely, so these leave room.
_SILENT, _NEEDLESS = 0.25, 0.02


class Run:
    """A run's folder. Outputs are arrays (M, S), less the level and in units of the swing."""

    def __init__(self, folder, case, volume, strength=None):
        """`strength`: the size of the fluxes, in units of the case's conductance and swing."""
        self.case, self.model = case, wrom_hpc.load(folder)
        self.summary = json.loads((folder / "summary.json").read_text())
        self.folder, self.names = folder, self.model.parameter_names
        self.is_flux = np.array([name.startswith("flux") for name in self.model.output_names])
        if strength is None:
            values = [*self.model.outputs(draws(case, self.names, 16, seed=4)).values()]
            strength = np.abs(values)[self.is_flux].max() / case.conductance / case.swing
        least = 1.0 if case.traits["extra"] == "unjoined" else 1e-6
        self.strength, self.levels = max(strength, least), case.level * ~self.is_flux
        self.sizes = np.where(self.is_flux, self.strength * case.conductance, 1.0)
        self.sizes[self.model.output_names.index("integral")] = volume

    def plain(self, values):
        return (values / self.sizes - self.levels) / self.case.swing

    @property
    def doubted(self):
        """Whether it warns of more than its mesh, which the reference shares."""
        return any("has a mesh error" not in sentence for sentence in self.summary["warnings"])

    def outputs(self, points):
        return self.plain(np.column_stack([*self.model.outputs(points).values()]))

    def truths(self, reference, points):
        rows = [reference.solve(self.names, point) for point in points]
        return (
            np.array([[row[n] for n in self.model.output_names] for row in rows])
            / self.sizes
            / self.case.swing
        )

    def warned(self, pattern):
        return any(re.search(pattern, sentence) for sentence in self.summary["warnings"])


def decades(case):
    """Those that the stiffness spans, by contrast and by thin cells."""
    traits = case.traits
    return traits["contrast"] + traits["spread"] - 2 * np.log10(traits["thickness"])


def is_past_precision(case):
    """By the stiffness alone; or, without Dirichlet data, by its sum against the convection."""
    traits = case.traits
    weak = np.log10(traits["count"] / traits["biot"]) - 1 if "biot" in traits else 0.0
    return decades(case) + max(weak, 0.0) > 13


def _rms(values):
    return np.sqrt(np.mean(np.square(values), axis=0))


def faults_of(run, twin, reference):
    """Yield a sentence for each way in which the run is wrong, or warns without need."""
    case, traits = run.case, run.case.traits
    cloud = run.outputs(draws(case, run.names, _SAMPLES, seed=1))
    deviations, size = cloud.std(axis=0), max(_rms(cloud).max(), 1e-3)
    fresh = draws(case, run.names, _FRESH, seed=2)
    # What two programs may differ by: their quadrature rules, and coordinates rounded to a map's.
    inexact = traits["cells"] == "boxes" or traits["extra"] in (
        "graded",
        "position",
        "interpolated",
        *POINTWISE,
    )
    noise = size * (3e-3 * 200 / max(traits["count"], 200) + 1e-4 if inexact else 1e-8)
    if tuple(run.summary["warnings"]) != run.model.warnings:
        yield "summary.json and rom.h5 have different warnings"
    yield from _derivative_faults(run, fresh[0], deviations)
    if run.summary.get("stabilised_share"):
        yield from _stabilised_faults(run, deviations, noise)
    elif traits["extra"] in FIELDS:
        yield from _field_faults(run, reference, deviations)
    else:
        yield from _accuracy_faults(run, reference, fresh, deviations, noise)
    yield from _statistics_faults(run, cloud)
    yield from _balance_faults(run, fresh, noise)
    yield from _mesh_error_faults(run, deviations, noise)
    yield from _needless_warnings(run, reference, cloud)
    if traits["extra"] not in FIELDS:  # whose modes turn with the mesh
        yield from _twin_faults(run, twin, fresh, deviations, size)


def _bounds(run, points):
    return np.column_stack([*run.model.output_bounds(points).values()]) / run.sizes / run.case.swing


def _lacks_proof(run):
    """A flow enters a notched body through a free side, and that problem is not coercive."""
    volume = run.sizes[run.model.output_names.index("integral")]
    is_notched = volume < 0.999 * run.case.frame.sides.prod()
    return run.model.bound_kind != "rigorous" and not (
        is_notched and "stabilised_share" in run.summary
    )


def _without_indices(run):
    outputs = json.loads((run.folder / "statistics.json").read_text())["outputs"]
    return np.array([None in output["sobol_total"].values() for output in outputs.values()])


def _accuracy_faults(run, reference, fresh, deviations, noise):
    with h5py.File(run.folder / "rom.h5") as file:
        points, full = (file[f"validation/{name}"][:_WITNESSES] for name in ("points", "outputs"))
    wrong = np.abs(run.plain(full) - run.truths(reference, points))
    rounding = _rounding(run) + 2 * _stated(run)
    if (wrong > noise + rounding + 0.01 * deviations).any() and not run.warned("round-off"):
        yield f"the full solves are off by {wrong.max(axis=0)}, with deviations {deviations}"
    truths = run.truths(reference, fresh)
    errors = np.abs(run.outputs(fresh) - truths)
    if run.model.bound_kind == "rigorous" and (errors > _bounds(run, fresh) + noise).any():
        yield f"an error exceeds its rigorous bound by {(errors - _bounds(run, fresh)).max():.1e}"
    if _lacks_proof(run) and run.case.traits["extra"] not in (
        "interpolated",
        *POINTWISE,
    ):
        yield "an affine problem has no rigorous bound"
    # An output that does not vary, and is said not to, has no deviation to be judged by.
    fixed = (truths.std(axis=0) < 1e-12) & _without_indices(run)
    allowed = _SILENT * np.where(fixed, np.maximum(deviations, 1e-5), deviations)
    if not run.doubted and (_rms(errors) > allowed + noise + rounding).any():
        yield f"silently wrong: errors {_rms(errors)} with deviations {deviations}"


def _stabilised_faults(run, deviations, noise):
    """The reference has no stabilisation, so the run's own full solves judge its model."""
    with h5py.File(run.folder / "rom.h5") as file:
        points, full = file["validation/points"][:], file["validation/outputs"][:]
    errors, noise = np.abs(run.outputs(points) - run.plain(full)), noise + _rounding(run)
    if run.model.bound_kind == "rigorous" and (errors > _bounds(run, points) + noise).any():
        yield f"an error exceeds its rigorous bound by {(errors - _bounds(run, points)).max():.1e}"
    if _lacks_proof(run):
        yield "a coercive problem has no rigorous bound"
    if not run.doubted and (_rms(errors) > _SILENT * deviations + noise).any():
        yield f"silently wrong: errors {_rms(errors)} with deviations {deviations}"


def _derivative_faults(run, point, deviations):
    """Along the way to another draw, against a central difference."""
    step = 1e-3 * (draws(run.case, run.names, 1, seed=5)[0] - point)
    step /= max(1.0, 100 * np.abs(step / point).max())  # a parameter may span decades
    before, middle, after = run.outputs(point + np.outer([0, 1, 2], step))
    found = np.array([*run.model.jacobian(point + step).values()]) @ step
    found, expected = found / run.sizes / run.case.swing, (after - before) / 2
    allowed = np.abs(after - 2 * middle + before) + 1e-6 * deviations + 1e-9 * (1 + np.abs(middle))
    if (np.abs(found - expected) > allowed + 10 * _rounding(run)).any():
        yield f"the derivatives are {found}, not {expected}"


def _balance_faults(run, fresh, noise):
    """Without a source, a model's fluxes add up to nothing, however poor it is."""
    if not {"source", "velocity"} & {*run.case.tables["problem"]} and not run.warned("round-off"):
        excess = np.abs(run.outputs(fresh)[:, run.is_flux].sum(axis=1)).max()
        if excess > min(noise, 1e-7) + _rounding(run).max():
            yield f"the fluxes leave {excess:.1e} unbalanced"


def _levels(run):
    """The outputs on the study's mesh and on the finer ones, and their points."""
    with h5py.File(run.folder / "rom.h5") as file:
        values = run.plain(file["mesh_outputs"][:])
        return values, file["validation/points"][: values.shape[1]]


def _changes(run):
    values = _levels(run)[0]
    return _rms(values[-1] - values[0]) + _rms(values[1] - values[0])


def _mesh_error_faults(run, deviations, noise):
    case, body = run.case, run.case.body
    if not run.summary["mesh_samples"]:
        if "mesh_samples" not in case.tables["validation"]:
            yield "the mesh error was not measured"
        return
    values, points = _levels(run)
    least = np.minimum(_rms(values[1] - values[0]), _rms(values[-1] - values[0]))
    if (least > 0.2 * deviations + 1e-6 + _rounding(run)).any() and not run.warned("mesh|round-"):
        yield f"the mesh changes the outputs by {least}, and nothing says so"
    tetrahedra = (body.dimension, body.cells.shape[1]) == (3, 4)
    is_alike = case.traits["extra"] not in FIELDS and not run.summary.get("stabilised_share")
    if is_alike and not tetrahedra and len(body.cells) < 1000:
        wrong = np.abs(values[1, :2] - run.truths(Reference(case, body.refined()), points[:2]))
        wrong[:, run.model.output_names.index("probe")] = 0
        allowed = noise + 4 * _rounding(run) + 8 * _stated(run) + 0.01 * deviations
        if (wrong > allowed).any() and not run.warned("round-off"):
            yield f"the solves on the finer mesh are off by {wrong.max(axis=0)}"


def _rounding(run):
    """What a matrix in double precision holds at this contrast; a flux magnifies that."""
    traits = run.case.traits
    rounding = 1e-15 * 10 ** min(traits["contrast"] + traits["spread"], 9)
    magnified = np.sqrt(traits["count"]) / min(run.strength, 1) / traits["thickness"] ** 2
    if traits["extra"] == "unjoined":  # whose fluxes are what is left of flows that cancel
        magnified *= 10 * run.case.tables["problem"]["degree"] ** 2
    return rounding * np.where(run.is_flux, magnified, 1)


def _stated(run):
    """Past ten decades of stiffness, the round-off that the run itself allows for, up to 0.5%."""
    with h5py.File(run.folder / "rom.h5") as file:
        stated = file["resolution"][:] / run.sizes / run.case.swing
    return np.minimum(stated, 0.005) * (decades(run.case) > 10)


def _field_faults(run, reference, deviations):
    """The two expansions differ in signs and in ties, so only their moments are compared."""
    share = run.summary["random_fields"]["g"]["variance_share"]
    if abs(share - reference.share) > 0.03 and not run.warned("under-resolved"):
        yield f"the field keeps {reference.share:.3f} of its variance, not {share:.3f}"
    if reference.share < 0.77 and not run.warned("keeps only"):
        yield "nothing says that the field has lost its variance"
    if not run.doubted:
        base, own = draws(run.case, run.names, 1, seed=3), [n.startswith("g_") for n in run.names]
        steps = np.eye(len(own))[own] / 2
        points = base * np.logical_not(own) + np.vstack([steps, -steps])
        found, true = (
            _rms(each[: len(steps)] - each[len(steps) :])
            for each in (run.outputs(points), run.truths(reference, points))
        )
        if (abs(found - true) > 0.15 * np.maximum(true, deviations) + 1e-8).any():
            yield f"the field gives deviations of {found}, not {true}"


def _statistics_faults(run, cloud):
    outputs = json.loads((run.folder / "statistics.json").read_text())["outputs"]
    rows = zip(outputs.items(), cloud.T, run.sizes, run.levels, strict=True)
    for (name, output), values, unit, level in rows:
        scale, noise = unit * run.case.swing, 1e-9 * (1 + abs(values).max())
        mean, deviation = (
            (output["mean"] / unit - level) / run.case.swing,
            output["std"] / scale,
        )
        if run.warned(f'"{name}" has so heavy') or values.std() <= noise:
            continue
        squares = (values - values.mean()) ** 2
        own = np.array([values.std(), squares.std() / 2 / values.std()]) / np.sqrt(len(values))
        stated = np.array([output["sampling_error"][key] for key in ("mean", "std")]) / scale
        if (
            abs([mean, deviation] - np.r_[values.mean(), values.std()])
            > 6 * np.hypot(own, stated) + noise
        ).any():
            yield f"{name}: {mean} +- {deviation}, not {values.mean()} +- {values.std()}"
        visible = (0.02 if name.startswith("flux") else 1e-3) * (1 + abs(values).max())
        if None in output["sobol_total"].values() and values.std() > visible:
            measured = output["model_error"]["measured"]["rms"] / scale
            if measured < 0.01 * values.std() and not run.warned(f'round-off.*"{name}"'):
                yield f"{name} varies, but has no Sobol indices"


def _needless_warnings(run, reference, cloud):
    traits, tables = run.case.traits, run.case.tables
    with h5py.File(run.folder / "rom.h5") as file:
        points, full = file["validation/points"][:], file["validation/outputs"][:]
    measured = _rms(run.plain(full) - run.outputs(points))
    centred = cloud - cloud.mean(axis=0)
    # Across a far better conductor the solution is nearly level, and so smaller errors count.
    relief = _rms(np.ptp(run.plain(full)[:, ~run.is_flux], axis=1))
    least = min(1e-11, 1e-3 * relief) if relief > 1e-10 else 1e-11
    for sentence in run.summary["warnings"]:
        named = re.match(r'the output "(\w+)"', sentence)
        s = run.model.output_names.index(named[1]) if named else 0
        tolerance = tables["reduction"].get("tolerance", np.inf)
        reasons = {
            "measured model error": lambda s=s: (
                measured[s] > 1e-11
                and (measured[s] > _NEEDLESS * cloud[:, s].std() or run.warned("so heavy"))
            ),
            "has a mesh error": lambda s=s: _changes(run)[s] > max(0.02 * cloud[:, s].std(), 1e-10),
            "so heavy a tail": lambda s=s: (
                np.mean(centred[:, s] ** 4) > 7 * np.mean(centred[:, s] ** 2) ** 2
            ),
            "times reduction.tolerance": lambda t=tolerance: (
                run.summary["relative_error"] > 10 * t and measured.max() > least
            ),
            "keeps only": lambda: reference.share < 0.83,
            "under-resolved": lambda: traits["count"] ** (1 / traits["dimension"]) < 25,
            "share no nodes": lambda: traits["extra"] == "unjoined",
            "training.rule: ": lambda: (
                tables["training"]["rule"] in ("gauss-legendre", "clenshaw-curtis")
            ),
            "round-off": lambda: decades(run.case) > 8,
        }
        if not any(words in sentence and holds() for words, holds in reasons.items()):
            yield f"a needless warning: {sentence}"
    if traits["extra"] == "unjoined" and not run.warned("share no nodes"):
        yield "nothing says that the parts are not joined"


def _twin_faults(run, twin, fresh, deviations, size):
    """Both have the same nodes, so only ties and round-off may part their models."""
    if run.warned("model error|round-off") or twin.warned("round-off"):
        return
    differences = _rms(
        run.outputs(fresh) - twin.outputs(draws(twin.case, twin.names, _FRESH, seed=2))
    )
    with h5py.File(run.folder / "rom.h5") as file:
        measured = _rms(
            run.plain(file["validation/outputs"][:]) - run.outputs(file["validation/points"][:])
        )
    rounding = 1000 * _rounding(run) * run.is_flux  # the twin's level may be 1000 swings
    rounding += 1e-3 * size * (run.case.traits["extra"] == "interpolated")  # at other points
    rounding += 2 * (_stated(run) + _stated(twin))
    if (differences > 0.002 * deviations + 3 * measured + 1e-6 * size + rounding).any():
        yield f"the twin differs by {differences}, with deviations {deviations}"
