"""Drive the real pages under Streamlit's AppTest."""

import json

import plotly.graph_objects as go
from streamlit.testing.v1 import AppTest

from swcore.resources import APP_ROOT

MENUS = (
    "share",
    "more-truth",
    "more-analysis",
    "more-design",
    "more-test",
    "more-axes",
    "more-trial",
    "more-primary",
    "more-models",
)


def open_page(name, *, draft=None, view=None, query=None, unfolded=True):
    app = AppTest.from_file(str(APP_ROOT / "app.py"), default_timeout=120)
    app.switch_page(f"pages/{name}.py")
    if draft is not None:
        app.session_state["draft"] = json.loads(json.dumps(draft))
    if view is not None:
        app.session_state["view"] = dict(view)
    app.unfolded = unfolded
    app.query_params.update(query or {})
    return ran(app)


def ran(app_or_widget):
    """AppTest cannot click a menu open, so they all are, unless the page was opened otherwise."""
    app = app_or_widget if isinstance(app_or_widget, AppTest) else app_or_widget.root._runner
    for menu in MENUS:
        app.session_state[menu] = getattr(app, "unfolded", True)
    app = app_or_widget.run()
    assert not app.exception, "\n".join([app.exception[0].message, *app.exception[0].stack_trace])
    return app


def show(app, **choices):
    """Set choices that are kept in the view, such as the open tab."""
    app.session_state["view"].update({k.replace("_", "-"): v for k, v in choices.items()})
    return ran(app)


def text(app):
    kinds = ("markdown", "caption", "info", "success", "warning", "error")
    return " ".join(e.value for kind in kinds for e in getattr(app, kind)).replace("\\", "")


def errors(app):
    return " ".join(error.value for error in app.error).replace("\\", "")


def button(app, label):
    return next(found for found in app.button if found.label.startswith(label))


def figures(app):
    """Every figure on the page, passed through Plotly's own validation."""
    specs = [json.loads(chart.proto.bytes)["figure"] for chart in app.get("bidi_component")]
    return [go.Figure(spec) for spec in specs]
