"""The paper's experiments, from their sweeps to its tables and figures. See docs/paper.md."""
