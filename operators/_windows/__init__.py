"""Event-time windows on panes: the grid cuts time, watermarks say when a pane is done, and folds keep the sketches."""
