"""Reference points from elsewhere, such as a paper's figure."""
