"""Text, workbooks and vectors as tables with named columns."""
