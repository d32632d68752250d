"""Files of variables, such as MATLAB's, as arrays with names."""
