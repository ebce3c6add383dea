import pandas as pd
import pytest

from swcore.resources import DATA

pytestmark = pytest.mark.slow

LABEL = "outcome http://127.0.0.1/a :smile: www.x.test a@b.test a -> b :material/home: **c**"


def test_a_label_is_shown_as_it_was_typed(server, visit):
    wards = pd.read_csv(DATA / "examples" / "simulated_wards.csv")
    content = wards.rename(columns={"outcome": LABEL}).to_csv(index=False).encode()
    page = visit(f"{server.url}/analyse")
    page.locator(".st-key-headline").wait_for()
    file = {"name": "trial.csv", "mimeType": "text/csv", "buffer": content}
    page.locator("input[type=file]").set_input_files(file)
    headline = page.locator(".st-key-headline", has_text="127.0.0.1")
    assert LABEL in headline.inner_text().replace("\u2060", "")
    assert headline.locator("a").count() == 0
