"""A visitor who changes controls at random."""

import random

from streamlit.runtime.state.common import TESTING_KEY

from tests.app.driving import open_page, ran


def _act(app, rng):
    kinds = ["selectbox"] * 6 + ["multiselect", "slider", "number_input", "toggle", "radio"] * 2
    kind = rng.choice([*kinds, "button", "button", "text_input", "tab", "tab", "tab", "tab"])
    if kind == "tab":
        names = [key for key in app.session_state.keys() if key.endswith("-tab")]  # noqa: SIM118
        label = rng.choice(app.tabs).label if app.tabs else ""
        app.session_state["view"].update({key.removeprefix("view-"): label for key in names})
        return f"tab {label}"
    widgets = [widget for widget in getattr(app, kind) if not widget.disabled]
    if not widgets:
        return "nothing"
    widget = rng.choice(widgets)
    if kind in ("selectbox", "radio"):
        widget.set_value(rng.choice(_values(widget)))
    elif kind == "multiselect":
        values = _values(widget)
        widget.set_value(rng.sample(values, min(len(values), rng.choice([0, 1, 2, 2]))))
    elif kind == "slider":
        widget.set_value(
            rng.choice([widget.min, widget.max, round((widget.min + widget.max) / 2, 2)])
        )
    elif kind == "number_input":
        whole = isinstance(widget.value, int)
        value = rng.choice([1, 2, 3, 6, 12] if whole else [0.0, 0.05, 0.3, 1.0, -0.4, 2.0])
        widget.set_value(max(value, widget.min) if whole else value)
    elif kind == "toggle":
        widget.set_value(not widget.value)
    elif kind == "text_input":
        widget.set_value(rng.choice(["", "0.1, 0.3", "2, 5", "x", "nan", "1, 2, 3, 4, 5", "0.5"]))
    else:
        widget.click()
    return f"{kind} {widget.label} {widget.value}"


def _values(widget):
    """AppTest knows options by their titles only, so let it take a title as the value."""
    widget.root.session_state[TESTING_KEY][widget.id] = str
    return list(widget.options)


def wander(page, seed, steps):
    """Returns the app after `steps` random changes, none of which may raise."""
    rng, app, history = random.Random(seed), open_page(page), []
    for _ in range(steps):
        if "draft" in app.session_state:
            draft = app.session_state["draft"]
            draft["replicates"] = min(draft.get("replicates", 1000), 20)
        history.append(_act(app, rng))
        try:
            ran(app)
        except AssertionError as error:
            raise AssertionError(f"after {history[-12:]}: {error}") from None
    return app
