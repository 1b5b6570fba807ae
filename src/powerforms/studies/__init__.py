"""What runs several solves to answer one question."""
