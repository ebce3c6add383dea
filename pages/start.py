"""The point of swcore in one figure, and a way in for each kind of visitor."""

import streamlit as st

from swcore.ui.shell import page
from swcore.ui.start import the_point

with page("start"):
    st.caption("swcore shows what the wrong model does to a cluster randomised trial.")
    the_point()
