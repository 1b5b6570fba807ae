"""The grid's data, its graph, the AC check and the power flow."""
