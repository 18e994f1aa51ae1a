"""An evaluation as one self-contained HTML page."""

from base64 import b64encode
from io import BytesIO

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from clinicwatch.offline.evaluation import plots
from clinicwatch.offline.evaluation.evaluate import METHODS, Evaluation
from clinicwatch.offline.evaluation.tables import (
    heading,
    method_tables,
    notes,
    subgroup_table,
    verdicts,
    warnings,
)


def html_report(evaluation: Evaluation) -> str:
    loader = PackageLoader("clinicwatch.offline.evaluation", ".")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    summary = evaluation.summary
    return templates.get_template("report.html").render(
        summary=summary,
        profile=evaluation.cohort.profile,
        adopted=METHODS[summary.rule],
        heading=heading(summary),
        warnings=warnings(summary),
        verdicts=verdicts(summary),
        notes=notes(summary),
        methods=method_tables(summary),
        subgroups=subgroup_table(evaluation),
        calibration=_embedded(plots.calibration(evaluation)),
        catches=_embedded(plots.catches(evaluation)),
        patients=_embedded(plots.patients(evaluation)),
    )


def _embedded(figure: Figure) -> str:
    image = BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
