"""Pick a truth and working models, simulate, and see what goes wrong."""

from swcore.ui.controls.analysis import analysis_controls, run_controls, sweep_controls
from swcore.ui.controls.sidebar import sidebar
from swcore.ui.shell import page
from swcore.ui.simulate.example import design_and_example
from swcore.ui.simulate.results import show_result
from swcore.ui.simulate.run import current_result

with page("simulate"):
    sidebar(analysis=analysis_controls, run=run_controls, sweep=sweep_controls)
    if result := current_result():
        show_result(result)
    design_and_example()
