"""The sidebar: widgets that edit the draft scenario."""
