from swcore.ui.shell import page
with page("start"): pass
