"""The private names of Streamlit, Starlette and Plotly: still there, guarded, and in one place."""

import ast
import re
import runpy
import socket
import sys
from unittest.mock import Mock

import plotly.graph_objects as go
import pytest
from plotly.offline import get_plotlyjs
from starlette.applications import Starlette
from streamlit.web.server.starlette import starlette_server

from swcore.errors import InputError
from swcore.report.figures import theme
from swcore.resources import APP_ROOT
from swcore.ui import internals
from swcore.ui.compression import CompressedAssets

UI = APP_ROOT / "swcore" / "ui"
PUBLIC_IMPORTS = re.compile(
    r"""streamlit(\.components\.v[12]|\.delta_generator\.DeltaGenerator|\.typing\.\w+)?
    |plotly(\.(graph_objects|colors|subplots|io|io\.json|offline)(\.[a-zA-Z]\w*)?)?
    |starlette\.(concurrency|datastructures|responses|types)\.[a-zA-Z]\w*""",
    re.VERBOSE,
)
PRIVATE_USES = re.compile(
    r"\b(st|streamlit|plotly|go|pio)\.(_(?!_version__)\w+|runtime|web|config|net_util)\b"
    r"|session_state\._\w+|\b_validate\b|package_data"
)


def private_names(source):
    imported = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            imported += [f"{node.module}.{alias.name}" for alias in node.names]
    return [
        name
        for name in imported
        if name.startswith(("streamlit", "starlette", "plotly", "_plotly"))
        and not PUBLIC_IMPORTS.fullmatch(name)
    ] + [found[0] for found in PRIVATE_USES.finditer(source)]


def test_no_other_source_file_uses_a_private_name():
    paths = [APP_ROOT / "app.py", *APP_ROOT.glob("pages/*.py"), *APP_ROOT.glob("swcore/**/*.py")]
    found = {
        path.relative_to(APP_ROOT).as_posix(): names
        for path in paths
        if (names := private_names(path.read_text("utf-8")))
    }
    assert "streamlit.net_util" in found.pop("swcore/ui/internals.py")
    assert found == {"swcore/report/figures/theme.py": ["_validate"]}


@pytest.mark.parametrize(
    ("owner", "name"),
    [(owner, name) for owner, names in internals.REQUIRED.items() for name in names],
    ids=lambda value: getattr(value, "__name__", value),
)
def test_a_missing_name_stops_the_dashboard_with_a_message(monkeypatch, owner, name):
    monkeypatch.delattr(owner, name, raising=False)
    monkeypatch.delitem(getattr(owner, "__annotations__", {}), name, raising=False)
    with pytest.raises(InputError, match=rf"\.{name} is missing\. Install the releases"):
        runpy.run_path(internals.__file__)


def test_a_missing_module_or_script_stops_the_dashboard_with_a_message(monkeypatch, tmp_path):
    monkeypatch.setattr("plotly.__file__", str(tmp_path / "__init__.py"))
    with pytest.raises(InputError, match=r"plotly\.min\.js is missing"):
        runpy.run_path(internals.__file__)
    monkeypatch.setitem(sys.modules, "streamlit.runtime.fragment", None)
    with pytest.raises(InputError, match=r"cannot run safely.*streamlit\.runtime\.fragment"):
        runpy.run_path(internals.__file__)


def test_a_foreign_origin_is_refused_without_looking_up_an_address(monkeypatch):
    network, lookup = Mock(side_effect=OSError), Mock()
    for name in ("socket", "getaddrinfo"):
        monkeypatch.setattr(socket, name, network)
    for name in ("get_external_ip", "get_internal_ip"):
        monkeypatch.setattr(internals.net_util, name, lookup)
    internals.stop_address_lookups()
    assert not internals.server_util.is_url_from_allowed_origins("http://elsewhere.invalid")
    assert not network.called and not lookup.called


def test_compression_is_added_or_else_warns(monkeypatch):
    monkeypatch.setattr(starlette_server, "create_starlette_app", lambda runtime: Starlette())
    internals.add_compression(CompressedAssets)
    assert starlette_server.create_starlette_app(None).user_middleware[0].cls is CompressedAssets
    monkeypatch.delattr(starlette_server, "create_starlette_app")
    with pytest.warns(UserWarning, match="uncompressed"):
        internals.add_compression(CompressedAssets)


def test_plotly_still_skips_validation():
    assert theme.unvalidated({"layout": {"height": -1}}).to_dict()["layout"]["height"] == -1


def test_a_figure_is_validated_if_plotly_refuses_to_skip_that(monkeypatch):
    figure = go.Figure
    monkeypatch.setattr(go, "Figure", lambda spec: figure(spec))
    assert theme.unvalidated({"layout": {"height": 200}}).layout.height == 200


def test_plotlys_script_has_the_names_that_the_charts_read():
    script = internals.PLOTLY_SCRIPT.read_text("utf-8")
    assert script == get_plotlyjs()
    used = re.findall(r"\.(_\w+|c2p|slider-[\w-]+)", (UI / "charts.js").read_text("utf-8"))
    assert used and [name for name in used if name not in script] == []


def test_streamlits_scripts_have_the_elements_that_the_style_sheet_selects():
    scripts = "".join(path.read_text("utf-8") for path in internals.STREAMLIT_ASSETS.rglob("*.js"))
    used = set(re.findall(r'data-testid="(\w+)', (UI / "style.css").read_text("utf-8")))
    assert used and [name for name in used if name not in scripts] == []
