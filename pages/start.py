"""The point of swcore in one figure, and a way in for each kind of visitor."""

from swcore.ui import widgets
from swcore.ui.shell import page
from swcore.ui.start import the_point, ways_in

with page("start"):
    ways, answer = widgets.stage(0.29)
    with ways:
        ways_in()
    with answer:
        the_point()
