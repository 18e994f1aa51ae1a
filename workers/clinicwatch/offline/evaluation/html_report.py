"""An evaluation as one self-contained HTML page."""

from base64 import b64encode
from io import BytesIO

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from clinicwatch.offline.evaluation import commentary, plots, tables
from clinicwatch.offline.evaluation.evaluate import METHOD_TITLES, Evaluation


def html_report(evaluation: Evaluation) -> str:
    """Return the page, with its plots embedded as PNG images."""
    loader = PackageLoader("clinicwatch.offline.evaluation", ".")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    summary = evaluation.summary
    return templates.get_template("report.html").render(
        summary=summary,
        profile=evaluation.cohort.profile,
        adopted=METHOD_TITLES[summary.rule],
        heading=commentary.heading(summary),
        warnings=commentary.warnings(summary),
        expected_load=commentary.expected_load(summary),
        equal_loads=tables.equal_load_table(summary),
        equal_load_verdicts=commentary.equal_load_verdicts(summary),
        equal_load_note=commentary.equal_load_note(summary),
        early_catches=_data_url(plots.plot_equal_loads(evaluation)),
        verdicts=commentary.verdicts(summary),
        notes=commentary.notes(summary),
        methods=tables.method_tables(summary),
        subgroups=tables.subgroup_table(evaluation),
        calibration=_data_url(plots.plot_calibration(evaluation)),
        catches=_data_url(plots.plot_catches(evaluation)),
        patients=_data_url(plots.plot_episodes(evaluation)),
    )


def _data_url(figure: Figure) -> str:
    image = BytesIO()
    figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
    return f"data:image/png;base64,{b64encode(image.getvalue()).decode()}"
