"""Navigation."""

from swcore.ui.shell import navigate

navigate()
