"""Studies, each of which runs several solves or power flows to answer one question."""
