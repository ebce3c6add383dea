"""The parts of the Analyse a trial page.

Nothing from a file enters the view or a shared cache, so a visitor's data reach no link and no
one else.
"""
