"""The peer of the dashboard's pages: Streamlit with one slider and one Plotly figure."""

import plotly.graph_objects as go
import streamlit as st

slope = st.slider("Slope", 0.0, 0.5, 0.05, 0.005)
st.plotly_chart(go.Figure(go.Scatter(y=[slope * x for x in range(10)])))
