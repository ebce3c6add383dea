"""The parts of the Analyse a trial page.

Nothing here touches the view or a shared cache, so a visitor's data reach no link and no one else.
"""
