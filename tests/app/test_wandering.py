import pytest

from tests.app.driving import errors, figures
from tests.app.wander import wander

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "page", ["simulate", "correlation", "power", "misspecification", "analyse"]
)
def test_random_use_ends_in_a_result_or_a_message(page):
    app = wander(page, seed=0, steps=15)
    assert (
        figures(app)
        or errors(app)
        or app.dataframe
        or app.code
        or app.text
        or app.latex
        or app.info
    )
